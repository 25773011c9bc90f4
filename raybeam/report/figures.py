"""The figures. Each function takes the cells that it draws."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator, NullLocator

from raybeam.report.canvas import BOUND, MI, RANDOM, Canvas, Picture, plain
from raybeam.results.robustness import BestOf
from raybeam.results.summary import OUTAGE, PROBABILITIES, CellSummary, Difference
from raybeam.results.traces import MILESTONES, MeanTrace

SNR = "Channel SNR (dB)"
AXIS_NAMES = {
    "snr_db": SNR,
    "source_dim": "Source dimension $K$",
    "fc_antennas": "Fusion-centre antennas $M$",
    "sensors": "Sensors $L$",
    "antennas": "Antennas per sensor $N_i$",
    "sensing_snr_db": "Sensing SNR (dB)",
    "power": "Power limit per sensor (linear)",
    "correlation": "Source correlation",
}
_BANDS = "Bands are 95% confidence intervals of the mean over realizations."
_GREY_STEPS = [(":", "v"), ("-.", "D"), ("--", "s"), ((0, (5, 1)), "^")]

Cells = list[CellSummary]


def grouped(cells: Cells, key: Callable[[CellSummary], Any]) -> dict[Any, Cells]:
    groups = defaultdict(list)
    for cell in cells:
        groups[key(cell)].append(cell)
    return groups


def spread(items: list[Any], most: int) -> list[Any]:
    """Up to `most` of them, evenly from the first to the last; one alone is the middle one."""
    if len(items) <= most:
        return items
    if most == 1:
        return [items[len(items) // 2]]
    return [items[round(k * (len(items) - 1) / (most - 1))] for k in range(most)]


def _title(cell: CellSummary, network: str | None = None) -> str:
    return f"{plain(network or cell.variant)}, SNR {cell.snr_db:g} dB".replace("SNR -", "SNR −")


def _counts(cells: Cells) -> str:
    low, high = (extreme(cell.realizations for cell in cells) for extreme in (min, max))
    return f"{low:,}" if low == high else f"{low:,}–{high:,}"


def labels(groups: dict[str, Cells]) -> dict[str, str]:
    """By solver, with its realizations and the iteration that cut it off, where those differ."""
    counts = {solver: f"$n$={_counts(cells)}" for solver, cells in groups.items()}
    cuts = {
        solver: f"{last} it."
        for solver, cells in groups.items()
        if (last := max(c.most_iterations or 0 for c in cells))
        and not any(c.converged for c in cells)
    }
    uneven = [facts for facts in (counts, cuts) if len(set(facts.values())) > 1]
    asides = {s: ", ".join(facts[s] for facts in uneven if s in facts) for s in groups}
    return {s: f"{plain(s)} ({aside})" if aside else plain(s) for s, aside in asides.items()}


@dataclass
class Figures:
    styles: dict[str, dict[str, Any]]
    traces: dict[str, MeanTrace]

    def _series(self, cells: Cells) -> list[tuple[Cells, str, dict[str, Any]]]:
        """Each solver's cells, label and style."""
        groups = grouped(cells, lambda cell: cell.solver)
        return [(groups[s], label, self.styles[s]) for s, label in labels(groups).items()]

    def against(self, cells: Cells, column: str, title: str) -> Picture:
        canvas = Canvas(title, AXIS_NAMES[column])
        for group, label, style in self._series(cells):
            x = [cell.key[column] for cell in group]
            canvas.line(x, [c.mi_bits for c in group], [c.ci95_bits for c in group], label, style)
        points = grouped([c for c in cells if c.bound_bits is not None], lambda c: c.key[column])
        if points:
            bounds = [max(g, key=lambda c: c.realizations).bound_bits for g in points.values()]
            canvas.line(list(points), bounds, None, "upper bound", BOUND)
        if isinstance(cells[0].key[column], int):
            canvas.axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        name = "snr" if column == "snr_db" else column.replace("_", "-")
        return canvas.finish(
            f"mi-vs-{name}", f"Mean MI over {_counts(cells)} realizations. {_BANDS}"
        )

    def against_sweep(self, cells: Cells, column: str, network: str) -> Picture:
        return self.against(cells, column, _title(cells[0], network))

    def runtime(self, cells: Cells, column: str, network: str) -> Picture:
        canvas = Canvas(_title(cells[0], network), AXIS_NAMES[column], "Time per iteration (s)")
        for solver, group in grouped(cells, lambda cell: cell.solver).items():
            x, style = [cell.key[column] for cell in group], self.styles[solver]
            alone = [cell.seconds_per_iteration_alone for cell in group]
            if any(alone):
                canvas.line(x, alone, None, plain(solver), style)
            if any((cell.batch_size or 1) > 1 and cell.seconds_per_iteration for cell in group):
                shared = [cell.seconds_per_iteration for cell in group]
                filled = style | {"markerfacecolor": style["color"]}
                canvas.line(x, shared, None, f"{plain(solver)}, in a batch", filled)
        canvas.axes.set_yscale("log")
        canvas.axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        caption = "Seconds per outer iteration on one core, without compilation."
        return canvas.finish(f"runtime-vs-{column.replace('_', '-')}", caption)

    def by_iterations(self, cells: Cells) -> Picture:
        """One solver's MI against SNR, at its start and after several counts of iterations."""
        first, traces = cells[0], [self.traces[cell.cell] for cell in cells]
        last = max(cell.most_iterations or 0 for cell in cells)
        counts = [k for k in MILESTONES if k < last]
        counts = spread(counts, len(_GREY_STEPS))
        style, x = self.styles[first.solver], [cell.snr_db for cell in cells]
        lines = {0: RANDOM}
        for count, (dashes, marker) in zip(counts, _GREY_STEPS, strict=False):
            lines[count] = style | {
                "linestyle": dashes,
                "marker": marker,
                "linewidth": 0.6,
                "markersize": 2.5,
                "markerfacecolor": style["color"],
            }
        canvas = Canvas(f"{plain(first.variant, 36)}, {plain(first.solver, 24)}", SNR)
        for count, line in (lines | {last: style}).items():
            at = [(t.mi_bits[t.index(count)], t.ci95_bits[t.index(count)]) for t in traces]
            label = f"{count} iteration{'s' * (count > 1)}" if count else "random start"
            if count == last and all(c.converged == c.rows - c.failed for c in cells):
                label = "converged"
            canvas.line(x, [y for y, _ in at], [half for _, half in at], label, line)
        caption = f"Mean MI over {_counts(cells)} realizations, after so many iterations. {_BANDS}"
        return canvas.finish(f"mi-vs-snr-by-iterations-{first.solver}", caption)

    def convergence(self, cells: Cells) -> Picture:
        canvas = Canvas(_title(cells[0]), "Outer iteration")
        last = max(cell.most_iterations or 0 for cell in cells)
        _iteration_axis(canvas, last)
        for (cell,), label, style in self._series(cells):
            t = self.traces[cell.cell]
            # A solver that stops by itself, or never moves, holds its value to the end.
            holds = not cell.most_iterations or cell.converged == cell.rows - cell.failed
            tail = np.linspace(t.iterations[-1], last, 30 if holds else 0)[1:]
            y, half = (
                np.pad(values, (0, len(tail)), "edge") for values in (t.mi_bits, t.ci95_bits)
            )
            canvas.line([*t.iterations, *tail], y, half, label, style)
        _bound_line(canvas, cells, [0, last])
        caption = (
            f"Mean MI over {_counts(cells)} realizations. A solve that stopped early keeps its "
            f"last value. {_BANDS}"
        )
        return canvas.finish("mi-vs-iteration", caption)

    def wall_time(self, cells: Cells) -> Picture:
        canvas = Canvas(_title(cells[0]), "Wall time per solve (s)")
        canvas.axes.set_xscale("log")
        for (cell,), label, style in self._series(cells):
            t = self.traces[cell.cell]
            canvas.line(t.seconds[1:], t.mi_bits[1:], t.ci95_bits[1:], label, style)
        times = [second for cell in cells for second in self.traces[cell.cell].seconds[1:]]
        _bound_line(canvas, cells, [min(times), max(times)])
        caption = (
            "Mean MI from the first iteration on, against the mean solver time spent. A solve's "
            "time is spread evenly over its iterations, and a batch's over its instances. "
        )
        return canvas.finish("mi-vs-time", caption + _BANDS)

    def distribution(self, cells: Cells, quantiles: dict[str, list[float]]) -> Picture:
        canvas = Canvas(_title(cells[0]), MI, "Share of solves (CDF)")
        for (cell,), label, style in self._series(cells):
            canvas.line(quantiles[cell.cell], PROBABILITIES, None, label, style)
        span = [f(q for cell in cells for q in quantiles[cell.cell]) for f in (min, max)]
        rule = {"color": "black", "linewidth": 0.5}
        canvas.line(span, [OUTAGE] * 2, None, f"{OUTAGE:.0%} outage", rule)
        canvas.axes.set_ylim(0, 1)
        return canvas.finish("cdf", f"The distribution of MI over {_counts(cells)} realizations.")

    def differences(self, pairs: list[Difference]) -> Picture:
        reference = pairs[0].first
        canvas = Canvas(
            plain(reference.variant), SNR, f"MI less that of {plain(reference.solver, 16)} (bit)"
        )
        canvas.axes.axhline(0, color="black", linewidth=0.5)
        for solver in dict.fromkeys(pair.second.solver for pair in pairs):
            own = [pair for pair in pairs if pair.second.solver == solver]
            x, y = [d.first.snr_db for d in own], [d.mean_bits for d in own]
            canvas.line(x, y, [d.ci95_bits for d in own], plain(solver), self.styles[solver])
        caption = f"Paired differences, on the realizations that both solvers have. {_BANDS}"
        if max(abs(pair.mean_bits) for pair in pairs) > 0.5:
            canvas.axes.set_yscale("symlog", linthresh=0.01, linscale=1)
            canvas.axes.yaxis.set_major_formatter(lambda y, _: f"{y:g}".replace("-", "−"))
            caption += " The scale is linear within ±0.01 bit, and logarithmic beyond."
        return canvas.finish("paired-differences", caption)

    def starts(self, cells: Cells, traces: dict[str, list[list[float]]]) -> Picture:
        canvas = Canvas(f"{_title(cells[0])}, one channel", "Outer iteration")
        _iteration_axis(canvas, max(len(trace) for own in traces.values() for trace in own) - 1)
        for cell in cells:
            for k, trace in enumerate(traces[cell.cell]):
                style = (
                    self.styles[cell.solver] | {"linewidth": 0.5} | ({"marker": ""} if k else {})
                )
                label = None if k else f"{plain(cell.solver)}, {len(traces[cell.cell])} starts"
                canvas.line(range(len(trace)), trace, None, label, style)
        return canvas.finish(
            "starts", "Realization 0: one line for each start. Solvers share the starts."
        )

    def best_of(self, cells: Cells, best: dict[str, BestOf]) -> Picture:
        canvas = Canvas(_title(cells[0]), "Random starts tried", "Gain over one start (bit)")
        for (cell,), label, style in self._series(cells):
            b = best[cell.cell]
            canvas.line(range(1, len(b.gain_bits) + 1), b.gain_bits, b.ci95_bits, label, style)
        canvas.axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        canvas.axes.ticklabel_format(axis="y", scilimits=(-3, 3))
        caption = "The best MI of a channel's first n starts, less that of its first. "
        return canvas.finish("best-of-n-starts", caption + _BANDS)


def _iteration_axis(canvas: Canvas, last: int) -> None:
    if last > 200:
        canvas.axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        canvas.axes.xaxis.set_major_formatter("{x:g}")
        canvas.axes.xaxis.set_minor_locator(NullLocator())
    else:
        canvas.axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    canvas.axes.set_xlim(0, last)


def _bound_line(canvas: Canvas, cells: Cells, span: list[Any]) -> None:
    fullest = max(cells, key=lambda cell: cell.realizations)
    if fullest.bound_bits is not None:
        canvas.line(span, [fullest.bound_bits] * 2, None, "upper bound", BOUND)
