"""How every figure looks: one IEEE column wide, and legible without colour."""

import contextlib
import io
import logging
import warnings
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from raybeam.results.manifest import Manifest

WIDTH, HEIGHT = 3.5, 2.35  # inches, without the legend
MARKERS = 9  # along a line of many points
MI = "Mutual information (bit)"

_RC: dict[str, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Serif", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 8.5,
    "axes.titlesize": 8.5,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "legend.columnspacing": 1.0,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.25,
    "legend.borderpad": 0,
    "pdf.fonttype": 42,  # embedded TrueType: publishers refuse Type 3
    "axes.grid": True,
    "grid.color": "0.9",
    "grid.linewidth": 0.4,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "lines.linewidth": 1.0,
    "lines.markersize": 4.0,
    "lines.markeredgewidth": 0.7,
    "lines.markerfacecolor": "none",
}


def _style(color: str, marker: str, dashes: Any) -> dict[str, Any]:
    return {"color": color, "marker": marker, "linestyle": dashes}


# Okabe and Ito's and Tol's colours. Marker and dashes tell the lines apart in greyscale.
_BUILT_IN = {
    "cyclic": _style("#0072B2", "o", "-"),
    "batch": _style("#D55E00", "s", "--"),
    "sdr": _style("#CC79A7", "x", (0, (1, 1))),
    "tstinr": _style("#E69F00", "D", "-."),
    "random": _style("#666666", "v", (0, (2, 2))),
    "lbfgs": _style("#009E73", "^", (0, (6, 1.5))),
}
_SPARE = [
    _style("#882255", "P", (0, (4, 1, 1, 1, 1, 1))),
    _style("#332288", "<", (0, (3, 1))),
    _style("#56B4E9", ">", (0, (5, 3))),
    _style("#999933", "*", (0, (1, 2))),
    _style("#AA4499", "h", (0, (7, 1, 1, 1))),
    _style("#117733", "+", (0, (3, 2, 1, 2))),
]
RANDOM = _BUILT_IN["random"]
BOUND = _style("black", "", (0, (8, 2, 1, 2))) | {"linewidth": 0.8}


def solver_styles(manifest: Manifest) -> dict[str, dict[str, Any]]:
    """A built-in solver always has its own. Any other's follows from its label where it can."""
    styles = {label: _BUILT_IN[label] for label in manifest.solvers if label in _BUILT_IN}
    for label, settings in sorted(manifest.solvers.items()):
        own = (
            [_BUILT_IN[settings["name"]]]
            if settings["name"] in _BUILT_IN and not settings["source"]
            else []
        )
        first = zlib.crc32(label.encode()) % len(_SPARE)
        mixed = [s | {"marker": other["marker"]} for other in _SPARE for s in _SPARE]
        choices = [*own, *_SPARE[first:], *_SPARE[:first], *mixed]
        styles.setdefault(
            label, next((s for s in choices if s not in styles.values()), _SPARE[first])
        )
    return styles


def plain(text: str, most: int = 48) -> str:
    """A user's text, which matplotlib must not take for mathematics."""
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Whatever the user's own matplotlibrc says."""
    for name in ("fontTools", "matplotlib.font_manager"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with matplotlib.style.context(["default", _RC]), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of glyphs that no bundled font has
        yield


@dataclass
class Picture:
    name: str
    caption: str
    png: bytes
    pdf: bytes


class Canvas:
    def __init__(self, title: str, x_label: str, y_label: str = MI) -> None:
        self.figure = Figure(layout="constrained")
        self.axes = self.figure.subplots()
        self.axes.set(title=title, xlabel=x_label, ylabel=y_label)
        self._legend: list[tuple[Any, str]] = []
        self._banded = False

    def line(
        self,
        x: Sequence[Any] | np.ndarray,
        y: Any,
        half: Any,
        label: str | None,
        style: dict[str, Any],
    ) -> None:
        """With a band of `half` on either side. None in `y` or `half` leaves a gap."""
        xs, ys = np.array(x, float), np.array(y, float)
        # Staggered, so that the markers of lines that coincide all show.
        every = None if len(xs) <= 1.5 * MARKERS else (0.023 * (len(self._legend) % 5), 1 / MARKERS)
        (drawn,) = self.axes.plot(xs, ys, markevery=every, **style)
        if label is not None:
            self._legend.append((drawn, label))
        if half is not None and np.isfinite(width := np.array(half, float)).any():
            self.axes.fill_between(
                xs, ys - width, ys + width, color=style["color"], alpha=0.2, lw=0
            )
            self._banded = True

    def finish(self, name: str, caption: str) -> Picture:
        """The legend goes below the axes, where it can hide nothing."""
        entries = self._legend + [(Patch(color="0.8", lw=0), "95% CI of the mean")] * self._banded
        rows = 0
        for columns in (3, 2, 1) if entries else ():
            handles, labels = zip(*entries, strict=True)
            legend = self.figure.legend(handles, labels, loc="outside lower center", ncols=columns)
            rows = -(-len(entries) // columns)
            if columns == 1 or legend.get_window_extent().width < 0.99 * WIDTH * self.figure.dpi:
                break
            legend.remove()
        self.figure.set_size_inches(WIDTH, HEIGHT + 0.135 * rows)
        png, pdf = io.BytesIO(), io.BytesIO()
        self.figure.savefig(png, format="png", dpi=300)
        self.figure.set_layout_engine("none")  # the PDF keeps the layout that was just found
        self.figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        return Picture(name, caption, png.getvalue(), pdf.getvalue())
