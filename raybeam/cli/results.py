"""`report` and `query`."""

import sys
from collections.abc import Iterable, Sequence
from enum import StrEnum
from itertools import islice
from typing import Annotated, Any

import typer

from raybeam.cli.messages import say
from raybeam.cli.printing import SUMMARY_COLUMNS, print_summary, print_table, summary_rows

Out = Annotated[str, typer.Argument(metavar="OUT", help="A results folder or URI.")]
TABLE_ROWS = 1000


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


def report(out: Out) -> None:
    """Draw the report of a run, finished or not.

    \b
    Example:
      raybeam report results/quickstart
    """
    from raybeam.report.build import build_report
    from raybeam.report.notes import notes
    from raybeam.results.reader import Results
    from raybeam.results.summary import summarise

    with Results(out) as results:
        cells = summarise(results)
        page = build_report(results, cells)
        for note in notes(results, cells):
            say(note)
    print(page)


def query(
    out: Out,
    sql: Annotated[
        str | None,
        typer.Argument(metavar="[SQL]", help="DuckDB's dialect. Without it, the summary."),
    ] = None,
    form: Annotated[Format, typer.Option("--format", "-f", case_sensitive=False)] = Format.table,
) -> None:
    """Run SQL on the results.

    The views are runs (a row for each solve), traces (for each iteration) and channels (for each
    channel with several starts).

    \b
    Examples:
      raybeam query results/quickstart
      raybeam query results/quickstart "FROM traces WHERE realization = 0" --format csv
    """
    from raybeam.report.notes import notes
    from raybeam.results.reader import Results
    from raybeam.results.robustness import create_channels_view
    from raybeam.results.summary import summarise

    with Results(out) as results:
        if sql is not None:
            create_channels_view(results)
            _write(*results.query(sql), form)
            return
        cells = summarise(results)
        if form is Format.table:
            print_summary(cells)
        else:
            _write(SUMMARY_COLUMNS, summary_rows(cells), form)
        for note in notes(results, cells):
            say(note)


def _write(names: Sequence[str], rows: Iterable[Sequence[Any]], form: Format) -> None:
    from raybeam.results.export import write_csv, write_json

    if form is not Format.table:
        (write_csv if form is Format.csv else write_json)(names, rows, sys.stdout)
        return
    first = list(islice(rows, TABLE_ROWS + 1))
    print_table(names, first[:TABLE_ROWS])
    if len(first) > TABLE_ROWS:
        say(f"These are the first {TABLE_ROWS:,} rows. --format csv gives them all.")
