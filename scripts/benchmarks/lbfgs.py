"""ms a solve to come within 1e-6 bit of the optimum, on the homogeneous network."""

import numpy as np

import raybeam
from benchmarks.measure import fastest, heading, instances, row
from benchmarks.optimisers import Objective, PlainObjective, race, with_pymanopt, with_scipy

COUNT, PEER_COUNT = 512, 16
WITHIN = 1e-6
MOST_PASSES = 100_000


def compare(snr_db: float) -> None:
    problems, starts = instances(COUNT, 4, 4, 5, 5, snr_db)
    few = problems[:PEER_COUNT], starts[:PEER_COUNT]
    # The others are stopped the moment they are within 1e-6 bit. lbfgs runs to its own stop.
    seconds, solutions = fastest(lambda: raybeam.solve_many(problems, "lbfgs", starts), 9)
    ours, optimum = seconds / COUNT, np.array([s.mi_bits for s in solutions[:PEER_COUNT]])
    alone, _ = fastest(lambda: [raybeam.solve(p, "lbfgs", s) for p, s in zip(*few, strict=True)])

    def show(name: str, seconds: float, bits: np.ndarray) -> None:
        reached = f"{(bits >= optimum - WITHIN).sum()} of {PEER_COUNT}"
        row(snr_db, name, seconds * 1e3, seconds / ours, f"{bits.mean():.6f}", reached)

    show("lbfgs, in a batch", ours, optimum)
    show("lbfgs, alone", alone / PEER_COUNT, optimum)
    long = raybeam.solve_many(few[0], "cyclic", few[1], max_iterations=MOST_PASSES)
    passes = [
        min(np.searchsorted(s.trace_bits, best - WITHIN), MOST_PASSES)
        for s, best in zip(long, optimum, strict=True)
    ]
    reached = np.array([s.trace_bits[k] for s, k in zip(long, passes, strict=True)])
    show("cyclic, in a batch", long[0].seconds * np.mean(passes) / MOST_PASSES, reached)
    for name, optimiser, kind in (
        ("SciPy L-BFGS-B, plain gradient", with_scipy, PlainObjective),
        ("SciPy L-BFGS-B, tuned gradient", with_scipy, Objective),
        ("Pymanopt CG, tuned gradient", with_pymanopt, Objective),
    ):
        race(optimiser, kind(problems[0], starts[0], -np.inf))
        goals = zip(*few, optimum - WITHIN, strict=True)
        found = np.array([race(optimiser, kind(*goal)) for goal in goals])
        show(name, found[:, 0].mean(), found[:, 1])


def main() -> None:
    heading("SNR (dB)", "solver", "ms", "×", "mean MI (bit)", "reached")
    for snr_db in (0, 10, 20, 30):
        compare(snr_db)
