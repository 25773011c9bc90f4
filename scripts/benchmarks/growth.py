"""Time and memory for each sensor as the network grows: linear growth keeps them level."""

import tracemalloc

import raybeam
from benchmarks.measure import PASSES, fastest, heading, instances, row

COUNT = 32


def measure(size: tuple[int, int, int, int]) -> None:
    problems, starts = instances(COUNT, *size)
    cells = []
    for solver in ("cyclic", "lbfgs"):

        def work(solver: str = solver) -> list[raybeam.Solution]:
            return raybeam.solve_many(problems, solver, starts, max_iterations=PASSES, tolerance=0)

        seconds, solutions = fastest(work)
        assert all(s.error is None and s.mi_bits > s.trace_bits[0] for s in solutions)
        tracemalloc.start()  # the kernels allocate nothing: their workspace is NumPy's
        work()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        cells += [seconds / COUNT / PASSES / size[3] * 1e9, peak / COUNT / size[3] / 1e3]
    row(", ".join(map(str, size)), *cells)


def main() -> None:
    heading("K, M, Ni, L", "cyclic: ns an iteration", "kB", "lbfgs: ns an iteration", "kB")
    for size in [
        *((4, 4, 4, L) for L in (5, 20, 50, 200, 400, 800)),
        (4, 64, 4, 20),
        (4, 64, 4, 200),
    ]:
        measure(size)
