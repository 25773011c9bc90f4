"""Which figures a study gets."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

from raybeam.report.canvas import Picture, plain, solver_styles
from raybeam.report.figures import Cells, Figures, grouped, spread
from raybeam.results.reader import Results
from raybeam.results.robustness import BestOf
from raybeam.results.summary import Difference, swept_keys, variant_name
from raybeam.results.traces import MeanTrace, traces_of_starts

# The tables have every cell. Drawing every one would take minutes, and bury the page.
MOST_SECTIONS = 12
MOST_STARTS = 20
SNRS_DRAWN = {"convergence": 4, "robustness": 3, "comparison": 3, "runtime": 1}


@dataclass
class Section:
    title: str
    pictures: list[Picture]


@dataclass
class Gallery:
    results: Results
    traces: dict[str, MeanTrace]
    quantiles: dict[str, list[float]]
    pairs: list[Difference]
    best: dict[str, BestOf]

    def __post_init__(self) -> None:
        self.study = self.results.manifest.job["study"]
        self.draw = Figures(solver_styles(self.results.manifest), self.traces)

    def sections(self, cells: Cells) -> Iterator[Section]:
        for network, own in spread(
            list(grouped(cells, lambda c: c.key["network"]).items()), MOST_SECTIONS
        ):
            yield Section(f"{network}: the sweep", list(self._sweep(own, network)))
        variants = grouped(cells, lambda cell: cell.variant)
        for variant in spread(list(variants), 3 if self.study == "runtime" else MOST_SECTIONS):
            yield Section(variant, list(self._variant(variants[variant])))

    def _sweep(self, cells: Cells, network: str) -> Iterator[Picture]:
        """Against each swept key, with the others at their middle values."""
        swept = swept_keys([cell.key for cell in cells])[network]
        for column in swept:
            others = [name for name in swept if name != column]
            usable = [cell for cell in cells if cell.key[column] is not None]
            lines = defaultdict(list)
            for cell in usable:
                lines[variant_name(cell.key, others)].append(cell)
            ((title, own),) = spread(list(lines.items()), 1)
            for snr_db, line in self._at_snrs(own, 1 if len(swept) > 1 else 3):
                if any(cell.realizations for cell in line):
                    yield _at(self.draw.against_sweep(line, column, title), snr_db)
                if self.study == "runtime" and any(cell.seconds_per_iteration for cell in line):
                    yield _at(self.draw.runtime(line, column, title), snr_db)

    def _at_snrs(self, cells: Cells, most: int) -> list[tuple[float, Cells]]:
        return spread(sorted(grouped(cells, lambda cell: cell.snr_db).items()), most)

    def _variant(self, cells: Cells) -> Iterator[Picture]:
        solved = [cell for cell in cells if cell.realizations]
        if len({cell.snr_db for cell in solved}) > 1:
            yield self.draw.against(cells, "snr_db", plain(cells[0].variant))
            yield from self._across_snr(solved)
        for snr_db, point in self._at_snrs(solved, SNRS_DRAWN[self.study]):
            yield from (_at(picture, snr_db) for picture in self._convergence(point))
        for snr_db, point in self._at_snrs(solved, 3 if self.study == "comparison" else 1):
            if moving := [c for c in point if c.cell in self.traces and c.most_iterations]:
                yield _at(self.draw.wall_time(moving), snr_db)
            yield _at(self.draw.distribution(point, self.quantiles), snr_db)
            # Beside a poor baseline the good solvers' curves are one steep line.
            best = max(cell.mi_bits or 0 for cell in point)
            if 1 < len(good := [c for c in point if (c.mi_bits or 0) > 0.9 * best]) < len(point):
                closer = self.draw.distribution(good, self.quantiles)
                yield _at(replace(closer, name="cdf-best"), snr_db)

    def _across_snr(self, cells: Cells) -> Iterator[Picture]:
        moving = [cell for cell in cells if cell.most_iterations]
        if self.study == "convergence":
            traced = [cell for cell in moving if cell.cell in self.traces]
            for own in list(grouped(traced, lambda cell: cell.solver).values())[:6]:
                yield self.draw.by_iterations(own)
        if self.study in ("convergence", "comparison") and moving:
            first = moving[0]
            pairs = [
                pair
                for pair in self.pairs
                if (pair.first.variant, pair.first.solver) == (first.variant, first.solver)
                and pair.second.most_iterations
            ]
            if pairs:
                yield self.draw.differences(pairs)

    def _convergence(self, cells: Cells) -> Iterator[Picture]:
        traced = [cell for cell in cells if cell.cell in self.traces]
        if any(cell.most_iterations for cell in traced):
            yield self.draw.convergence(traced)
        if self.study == "robustness":
            moving = [cell for cell in traced if cell.most_iterations]
            traces = {
                c.cell: traces_of_starts(self.results, c.cell, 0, MOST_STARTS) for c in moving
            }
            if any(traces.values()):
                yield self.draw.starts(moving, traces)
        if several := [cell for cell in cells if cell.cell in self.best and cell.most_iterations]:
            yield self.draw.best_of(several, self.best)


def _at(picture: Picture, snr_db: float) -> Picture:
    return replace(picture, name=f"{picture.name}-{snr_db:g}dB".replace("--", "-minus"))
