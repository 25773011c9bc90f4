"""Seconds an iteration for the conic baselines, and the share of it inside the conic solver."""

import multiprocessing
import time
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.measure import heading, instances, row

ITERATIONS = {4: 30, 8: 3}  # by K


def measure(solver: str, size: tuple[int, int, int, int]) -> None:
    """In a process of its own, so that the peak of memory is this solver's."""
    import raybeam
    from raybeam.solvers import conic

    (problem,), (start,) = instances(1, *size)
    raybeam.solve(problem, "random")
    started = time.perf_counter()
    raybeam.solve(problem, solver, start, max_iterations=0)
    built, inside, solve = time.perf_counter() - started, [], conic._solve

    def timed(*arguments: Any) -> conic.Solution:
        solution = solve(*arguments)
        inside.append(solution.attr["solve_time"])  # as the conic solver reports it
        return solution

    with mock.patch.object(conic, "_solve", timed):
        solution = raybeam.solve(problem, solver, start, max_iterations=ITERATIONS[size[0]])
    assert solution.error is None
    # Unlike getrusage's peak, this one is not inherited from the parent.
    megabytes = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    each, share = solution.seconds / solution.iterations, sum(inside) / solution.seconds
    row(solver, ", ".join(map(str, size)), each, f"{share:.0%}", built, megabytes)


def main() -> None:
    heading("solver", "K, M, Ni, L", "s", "inside the solver", "built once in (s)", "peak (MB)")
    for solver in ("batch", "sdr"):
        for size in ((4, 4, 4, 5), (4, 4, 4, 10), (4, 4, 4, 20), (8, 8, 8, 20)):
            process = multiprocessing.get_context("spawn").Process(
                target=measure, args=(solver, size)
            )
            process.start()
            process.join()
            assert process.exitcode == 0
