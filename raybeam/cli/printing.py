"""Tables on standard output."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from raybeam.cli.messages import printable

if TYPE_CHECKING:
    from raybeam.results.summary import CellSummary

SUMMARY_COLUMNS = (
    *("network", "snr_db", "solver", "realizations", "mi_bits", "ci95_bits", "bound_bits"),
    *("failed", "missing"),
)


def print_table(names: Sequence[str], rows: Sequence[Sequence[Any]], digits: str = ".6g") -> None:
    """Aligned and never wrapped, so that it can be piped. A dash stands for no value."""

    def text(value: Any) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(text, value[:4]))}{', …' * (len(value) > 4)}]"
        if isinstance(value, float):
            return format(value, digits)
        return "-" if value is None else printable(str(value)).replace("\n", " ")

    numeric = [any(isinstance(row[k], int | float) for row in rows) for k in range(len(names))]
    lines = [list(map(text, row)) for row in [names, *rows]]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cells = zip(line, widths, numeric, strict=True)
        print("  ".join(x.rjust(w) if right else x.ljust(w) for x, w, right in cells).rstrip())


def summary_rows(cells: "list[CellSummary]") -> list[list[Any]]:
    return [[c.variant, *(getattr(c, name) for name in SUMMARY_COLUMNS[1:])] for c in cells]


def print_summary(cells: "list[CellSummary]") -> None:
    names = ["network", "SNR (dB)", "solver", "realizations", "mean MI (bit)", "± 95%", "bound"]
    names += ["failed", "missing"]
    rows = summary_rows(cells)
    for row in rows:
        row[1] = int(row[1]) if row[1].is_integer() else row[1]
    shown = [k for k in range(len(names)) if k < 6 or any(row[k] for row in rows)]
    print_table([names[k] for k in shown], [[row[k] for k in shown] for row in rows], ".4f")
