"""µs for one pass of one instance, through `solve_many`, at the paper's nine sizes."""

import literal
import numpy as np

import raybeam
from benchmarks import peers
from benchmarks.measure import PASSES, SIZES, fastest, heading, instances, row

COUNT, PEER_COUNT = 1024, 256
PEER_PASSES = 10  # enough to time a peer; its MI is checked at that pass


def operations(K: int, M: int, N: int, L: int) -> float:
    """Real operations in a pass: 8 to a complex multiply-add, with only one Newton step."""
    r = min(K, M, N)
    weigh = M**3 / 6 + M * M * K + M * K * K + K**3 / 6
    linearise = N * M * K + N * K * K + K**3 / 2
    factor = K * N * (2 * r - 1) + K * N * r / 2 + r * r * K / 2 + r * K * K + N * r * K
    newton = (r**3 / 6 + 2 * r * r * K) * (r > 1)
    transmit = M * N * K + M * K * K + M * M * K / 2
    return 8 * L * (weigh + linearise + factor + newton + transmit)


def compare(size: tuple[int, int, int, int], peak: float) -> None:
    problems, starts = instances(COUNT, *size)
    seconds, solutions = fastest(lambda: raybeam.solve_many(problems, "cyclic", starts), 5)
    ours = seconds / COUNT / PASSES
    expected = np.array([solution.trace_bits[1 : PEER_PASSES + 1] for solution in solutions])

    arrays = peers.whitened(problems[:PEER_COUNT], starts[:PEER_COUNT])
    jitted = peers.jitted_jax(PEER_PASSES)
    contenders = [
        lambda: literal.cyclic(problems[0], starts[0], PEER_PASSES)[1][None, 1:],
        lambda: peers.stacked_numpy(*arrays, PEER_PASSES),
        lambda: np.asarray(jitted(*arrays)),
    ]
    cells = []
    for contender in contenders:
        seconds, traces = fastest(contender, 2)
        np.testing.assert_allclose(traces, expected[: len(traces)], atol=1e-8, rtol=0)
        each = seconds / traces.size
        cells += [each * 1e6, each / ours]
    rate = operations(*size) / ours / 1e9
    row(", ".join(map(str, size)), ours * 1e6, *cells, rate, f"{rate / peak:.0%}")


def main() -> None:
    A = np.random.default_rng(0).standard_normal((2000, 2000))
    peak = 2 * 2000**3 / fastest(lambda: A @ A, 5)[0] / 1e9
    heading(
        "K, M, Ni, L",
        "cyclic",
        "literal",
        "×",
        "stacked NumPy",
        "×",
        "JAX",
        "×",
        "GFLOP/s",
        "of peak",
    )
    for size in SIZES:
        compare(size, peak)
    print(f"\nAll MI agree to 1e-8 bit. Matrix-multiply peak: {peak:.0f} GFLOP/s.")
