"""The whitened network of `model.whitening` in lanes, with its WMMSE receiver and weight."""

from typing import NamedTuple

import numpy as np

from raybeam.model.problem import Shape
from raybeam.solvers.kernels.compiling import kernel
from raybeam.solvers.kernels.lanes import Real, fma, log, maximum, negative, sqrt
from raybeam.solvers.kernels.linalg import (
    add_scaled,
    backward,
    cholesky,
    clear,
    forward,
    gram,
    inner,
    multiply,
)
from raybeam.solvers.kernels.matrix import Matrix, band, fill


class Sensors(NamedTuple):
    """What each sensor holds, one sensor's rows after another's."""

    H: Matrix  # Ni×M: the adjoint of the whitened channel
    Y: Matrix  # Ni×K: the beamformer, in the unit ball
    U: Matrix  # K×K
    noise_root: Matrix  # 1×K: √ni
    signal: Matrix  # M×K: its term of A
    noise: Matrix  # M×M: its term of Σn


class Centre(NamedTuple):
    """What the fusion centre receives, and how it weighs it."""

    A: Matrix  # M×K
    noise: Matrix  # M×M: Σn without the receiver's own noise
    floor: Matrix  # 1×1: the variance of the receiver's noise; 1 in the true problem
    Ln: Matrix  # M×M: the Cholesky factor of Σn
    Lw: Matrix  # K×K: the Cholesky factor of W
    V: Matrix  # M×K: G Lw, so that G W Gᴴ = V Vᴴ
    B: Matrix  # M×K: scratch
    T: Matrix  # K×K: scratch


def allocate_network(shape: Shape, width: int) -> tuple[Sensors, Centre]:
    K, M, antennas = shape
    L, N = len(antennas), sum(antennas)
    sensors = [(N, M), (N, K), (L * K, K), (L, K), (L * M, K), (L * M, M)]
    centre = [(M, K), (M, M), (1, 1), (M, M), (K, K), (M, K), (M, K), (K, K)]
    return (
        Sensors(*(Matrix(*size, width) for size in sensors)),
        Centre(*(Matrix(*size, width) for size in centre)),
    )


@kernel
def sensor(sensors: Sensors, offsets: np.ndarray, i: int) -> Sensors:
    """Views of sensor i's own rows."""
    first, N = offsets[i], offsets[i + 1] - offsets[i]
    K, M = sensors.Y.cols, sensors.H.cols
    return Sensors(
        band(sensors.H, first, N),
        band(sensors.Y, first, N),
        band(sensors.U, i * K, K),
        band(sensors.noise_root, i, 1),
        band(sensors.signal, i * M, M),
        band(sensors.noise, i * M, M),
    )


@kernel
def transmit(s: Sensors, B: Matrix) -> None:
    """Work out one sensor's terms of A and Σn from its beamformer."""
    multiply(s.H.H, s.Y, B)
    multiply(B, s.U, s.signal)
    for m in range(B.rows):
        for k in range(B.cols):
            B[m, k] = B[m, k] * s.noise_root[0, k].real
    gram(B, s.noise)


@kernel
def superpose(s: Sensors, sign: float, centre: Centre) -> None:
    """Add one sensor's terms to A and Σn, or with sign −1 take them away."""
    factor = fill(s.Y, sign)
    add_scaled(centre.A, factor, s.signal, centre.A)
    for i in range(s.noise.rows):
        for j in range(i + 1):
            centre.noise[i, j] = fma(factor, s.noise[i, j], centre.noise[i, j])


@kernel
def weigh(centre: Centre) -> None:
    """Update G and W, in their factors V and Lw."""
    cholesky(centre.noise, centre.floor[0, 0].real, centre.Ln)
    forward(centre.Ln, centre.A, centre.B)
    gram(centre.B.H, centre.Lw)
    cholesky(centre.Lw, fill(centre.A, 1.0), centre.Lw)
    forward(centre.Lw, centre.B.H, centre.V.H)
    backward(centre.Ln, centre.V)


@kernel
def receive(sensors: Sensors, offsets: np.ndarray, centre: Centre, moved: bool) -> Real:
    """Sum A and Σn afresh, so that no rounding builds up, and weigh them. Returns MI in nats.

    `moved` says that the beamformers have changed since `transmit` last saw them.
    """
    clear(centre.A)
    clear(centre.noise)
    for i in range(len(offsets) - 1):
        s = sensor(sensors, offsets, i)
        if moved:
            transmit(s, centre.B)
        superpose(s, 1.0, centre)
    weigh(centre)
    nats, product = fill(centre.A, 0.0), fill(centre.A, 1.0)
    for k in range(centre.Lw.rows):
        product *= centre.Lw[k, k].real
        if k % 8 == 7 or k == centre.Lw.rows - 1:  # few logarithms, yet no underflow
            nats, product = nats - 2.0 * log(product), fill(centre.A, 1.0)
    return nats


@kernel
def linearise(s: Sensors, centre: Centre, keep: float, Jh: Matrix, D: Matrix) -> None:
    """One sensor's problem with G, W and the others fixed: minimise ‖J Y − target‖F².

    Sets Jh = Jᴴ (Ni×K), where Jᴴ J is the paper's Ti, and D = target − (1 − keep) J Y (K×K).
    """
    K = D.rows
    multiply(s.H, centre.V, Jh)
    multiply(Jh.H, s.Y, D)
    forward(centre.Lw, s.U.H, centre.T)
    for k in range(K):
        root = s.noise_root[0, k].real
        share = fma(negative(root), root, keep)
        for j in range(K):
            D[j, k] = fma(share, D[j, k], centre.T[j, k])


@kernel
def ascent(s: Sensors, centre: Centre, Jh: Matrix, D: Matrix, g: Matrix) -> None:
    """g = 2 ∂MI/∂Y* in nats, for one sensor. Leaves its Jᴴ in Jh."""
    linearise(s, centre, 0.0, Jh, D)
    add_scaled(D, fill(D, 1.0), D, D)
    multiply(Jh, D, g)


@kernel
def projected_step(Y: Matrix, g: Matrix, scratch: Matrix) -> Real:
    """‖Y − Π(Y + g)‖F²: one sensor's term of the squared KKT residual."""
    add_scaled(Y, fill(Y, 1.0), g, scratch)
    shrink = 1.0 / sqrt(maximum(inner(scratch, scratch), 1.0))
    add_scaled(Y, negative(shrink), scratch, scratch)
    return inner(scratch, scratch)
