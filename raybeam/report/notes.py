"""What a reader must know before trusting the means."""

from collections import defaultdict

from raybeam.results.reader import Results
from raybeam.results.summary import CellSummary, errors

LISTED = 5


def notes(results: Results, cells: list[CellSummary]) -> list[str]:
    found = []
    rows = sum(cell.rows for cell in cells)
    if failed := sum(cell.failed for cell in cells):
        worst = errors(results, 1)[0]
        found.append(
            f"{failed:,} of {rows:,} rows failed, and the means leave them out. The commonest "
            f"error ({worst['rows']:,} of {worst['solver']}): {worst['error']}"
        )
    if missing := sum(cell.missing for cell in cells):
        found.append(
            f"This run is partial: {missing:,} rows are missing, and {rows:,} are stored. "
            "Run the job again to complete it."
        )
    found += [f"runs/{name} {fault}, and is left out." for name, fault in results.faults.items()]
    if earlier := sum(c.rows for c in cells if not results.manifest.cells[c.cell].realizations):
        found.append(f"{earlier:,} rows are of cells that only an earlier job asked for.")
    return found + _precision(results, cells)


def _precision(results: Results, cells: list[CellSummary]) -> list[str]:
    job = results.manifest.job
    if not isinstance(job.get("realizations"), dict):
        return []
    target = job["realizations"]["precision_bits"]
    free = {solver["label"] for solver in job["solvers"] if "realizations" not in solver}
    points = defaultdict(list)
    for cell in cells:
        if cell.solver in free and results.manifest.cells[cell.cell].realizations:
            points[cell.variant, cell.snr_db].append(cell)
    short = []
    for (variant, snr_db), group in points.items():
        widest = max(group, key=lambda cell: cell.ci95_bits or 0)
        if (widest.ci95_bits or 0) > target or widest.realizations < 2:
            short.append(
                f"{variant} at {snr_db:g} dB ({widest.solver}: ±{widest.ci95_bits or 0:.2g} bit "
                f"after {widest.realizations:,})"
            )
    if not short:
        return []
    ended = results.manifest.attempts and results.manifest.attempts[-1]["outcome"] == "finished"
    cause = (
        "The most realizations allowed (max) came before" if ended else "The run has yet to reach"
    )
    more = f"; and {len(short) - LISTED} more" if len(short) > LISTED else ""
    return [f"{cause} a precision of ±{target:g} bit: {'; '.join(short[:LISTED])}{more}."]


def guarantees(cells: list[CellSummary]) -> list[str]:
    """For each solver with a bound, the most by which its mean can fall short of the optimum's."""
    gaps: dict[tuple[str, str], list[CellSummary]] = defaultdict(list)
    for cell in cells:
        if cell.gap_percent is not None and cell.most_iterations:
            gaps[cell.variant, cell.solver].append(cell)
    sentences = []
    for (variant, solver), group in gaps.items():
        group.sort(key=lambda cell: cell.gap_percent or 0)
        best, worst = group[0], group[-1]
        sentence = f"{variant}: the mean of {solver} is at most {worst.gap_percent:.2f}% "
        sentence += "below the global optimum"
        if len(group) > 1:
            sentence += f" at every SNR, and at most {best.gap_percent:.2f}% at {best.snr_db:g} dB"
        sentences.append(sentence + ".")
    return sentences
