"""Whether the starts on one channel reach one optimum or several."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from raybeam.model.arrays import Real
from raybeam.results.intervals import half_width
from raybeam.results.reader import Results
from raybeam.results.schema import CELL_KEY

STATIONARY = 1e-5  # a KKT residual at most this large counts as a KKT point
DISTINCT_BITS = 1e-3  # KKT points further apart than this count as different
ONE, SEVERAL, UNSETTLED = "one optimum", "several optima", "not converged yet"


def create_channels_view(results: Results) -> None:
    """The view `channels`: one row for each cell and realization with two starts or more."""
    results.connection.execute(
        f"""CREATE OR REPLACE VIEW channels AS
        WITH solved AS (
            SELECT cell, {", ".join(CELL_KEY)}, realization, mi_bits,
                   kkt_residual <= {STATIONARY} AS at_kkt
            FROM stored WHERE status <> 'failed'),
        ranked AS (
            SELECT *, max(mi_bits) OVER (PARTITION BY cell, realization) - mi_bits AS shortfall,
                   mi_bits - lag(mi_bits) OVER (
                       PARTITION BY cell, realization, at_kkt ORDER BY mi_bits) AS step
            FROM solved),
        counted AS (
            SELECT cell, {", ".join(CELL_KEY)}, realization, count(*) AS starts,
                   max(mi_bits) AS best_bits, max(shortfall) AS spread_bits,
                   count(*) FILTER (at_kkt AND shortfall <= {DISTINCT_BITS}) AS at_best,
                   count(*) FILTER (at_kkt AND shortfall > {DISTINCT_BITS}) AS at_another,
                   count(*) FILTER (NOT at_kkt) AS not_converged,
                   count(*) FILTER (at_kkt AND (step IS NULL OR step > {DISTINCT_BITS})) AS optima
            FROM ranked GROUP BY ALL HAVING count(*) > 1)
        SELECT *, CASE WHEN at_another > 0 THEN '{SEVERAL}'
                       WHEN not_converged > 0 THEN '{UNSETTLED}' ELSE '{ONE}' END AS verdict
        FROM counted"""
    )


def verdicts(results: Results, listed: int) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """By cell, how many channels have each verdict; and each cell's first `listed` channels."""
    create_channels_view(results)
    results.connection.execute("CREATE OR REPLACE TEMP TABLE judged AS FROM channels")
    counts = results.select(
        f"""SELECT cell, count(*) AS channels, count(*) FILTER (verdict = '{ONE}') AS one,
               count(*) FILTER (verdict = '{SEVERAL}') AS several,
               count(*) FILTER (verdict = '{UNSETTLED}') AS unsettled,
               median(spread_bits) AS median_spread, max(spread_bits) AS largest_spread
        FROM judged GROUP BY cell"""
    )
    return counts, results.select("FROM judged WHERE realization < ? ORDER BY realization", listed)


@dataclass
class BestOf:
    """The mean of the best MI among a channel's first n starts, less its first's. n = 1, 2, …"""

    gain_bits: Real
    ci95_bits: Real


def best_of_starts(results: Results) -> dict[str, BestOf]:
    """By cell. Only channels that have all their starts count, so every n sees the same ones."""
    rows = results.select(
        """WITH running AS (
            SELECT cell, start, count(*) OVER channel AS starts,
                   max(start) OVER (PARTITION BY cell) + 1 AS all_starts,
                   max(mi_bits) OVER (channel ORDER BY start)
                       - first(mi_bits) OVER (channel ORDER BY start) AS best
            FROM stored WHERE status <> 'failed' WINDOW channel AS (PARTITION BY cell, realization))
        SELECT cell, any_value(count) AS count, list(mean ORDER BY start) AS means,
               list(variance ORDER BY start) AS variances
        FROM (SELECT cell, start, count(*) AS count, avg(best) AS mean, var_samp(best) AS variance
              FROM running WHERE starts = all_starts AND starts > 1 GROUP BY cell, start)
        GROUP BY cell"""
    )
    return {
        row["cell"]: BestOf(np.array(row["means"]), half_width(row["count"], row["variances"]))
        for row in rows
    }
