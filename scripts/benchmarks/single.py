"""ms for one problem alone through `solve`, over 50 passes; and the time to start."""

import os
import subprocess
import sys
import tempfile
import time

import literal

import raybeam
from benchmarks.measure import PASSES, SIZES, fastest, heading, instances, row

COMPILE = """
import raybeam
problem = raybeam.Problem([[[1]]], 1, [1], 1, 1)
for solver in ("cyclic", "lbfgs"):
    for count in (1, 2):
        raybeam.solve_many([problem] * count, solver)
"""


def compare(size: tuple[int, int, int, int]) -> None:
    (problem,), (start,) = instances(1, *size)
    ours, solution = fastest(lambda: raybeam.solve(problem, "cyclic", start), 30)
    theirs, (_, trace) = fastest(lambda: literal.cyclic(problem, start, PASSES), 1)
    assert abs(trace[-1] - solution.mi_bits) < 1e-8
    row(", ".join(map(str, size)), ours * 1e3, theirs * 1e3, theirs / ours)


def main() -> None:
    heading("K, M, Ni, L", "cyclic", "literal", "×")
    for size in SIZES[::3] + SIZES[-1:]:
        compare(size)
    command = [sys.executable, "-m", "raybeam", "--help"]
    seconds, _ = fastest(lambda: subprocess.run(command, check=True, capture_output=True), 5)
    print(f"\n`raybeam --help`: {seconds:.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        for kind in ("Compiling all four kernels", "Loading them from the cache"):
            started, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run(
                [sys.executable, "-c", COMPILE], env=environment, check=True, capture_output=True
            )
            print(f"{kind}, with Python's start: {time.perf_counter() - started:.1f} s")
