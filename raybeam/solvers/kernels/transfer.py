"""Moving instances into lanes, and their scored results out.

`slots` gives each lane's instance. A lane whose slot is past the last instance repeats that one,
which costs no extra iterations, and its results go nowhere.
"""

from typing import NamedTuple

import numpy as np

from raybeam.model.problem import Shape
from raybeam.model.whitening import Whitening
from raybeam.solvers.kernels.compiling import kernel
from raybeam.solvers.kernels.lanes import Mask, Real, lane, maximum, sqrt, where
from raybeam.solvers.kernels.linalg import forward, inner, multiply, scale
from raybeam.solvers.kernels.matrix import Matrix, fill, lane_count, put, shaped
from raybeam.solvers.kernels.network import Centre, Sensors, ascent, projected_step, sensor

BITS_PER_NAT = 1 / np.log(2)


class Inputs(NamedTuple):
    """B instances. Every array has three axes: the instance (B, or 1 if shared), rows, columns."""

    channels: np.ndarray  # M×ΣNi
    starts: np.ndarray  # ΣNi×K
    whitening: Whitening  # with the sensors' matrices one below another, all complex
    to_full_power: bool  # whether to scale the starts up to their power limits


class Outputs(NamedTuple):
    beamformers: np.ndarray  # B×ΣNi×K
    receiver: np.ndarray  # B×M×K
    trace_bits: np.ndarray  # B×(max_iterations+1), filled up to each instance's last iteration
    iterations: np.ndarray  # B
    stopped: np.ndarray  # B: whether the stopping rule ended it
    kkt_residual: np.ndarray  # B
    mse: np.ndarray  # B
    power_used: np.ndarray  # B×L


class Staging(NamedTuple):
    """Scratch for one sensor's matrices, which the solvers may use too."""

    first: Matrix
    second: Matrix
    whitener: Matrix  # M×M
    square: Matrix  # K×K


def allocate_staging(shape: Shape, width: int) -> Staging:
    K, M, antennas = shape
    rows, cols = max(K, M, *antennas), max(K, M)
    sizes = [(rows, cols)] * 2 + [(M, M), (K, K)]
    return Staging(*(Matrix(*size, width) for size in sizes))


@kernel
def _gather(array: np.ndarray, slots: np.ndarray, row: int, col: int, out: Matrix) -> None:
    for k in range(lane_count(out)):
        b = min(slots[k], len(array) - 1)
        for i in range(out.rows):
            for j in range(out.cols):
                put(out, i, j, k, array[b, row + i, col + j])


@kernel
def _scatter(A: Matrix, slots: np.ndarray, row: int, array: np.ndarray) -> None:
    for i in range(A.rows):
        for j in range(A.cols):
            value = A[i, j]
            for k in range(lane_count(A)):
                if slots[k] < len(array):
                    array[slots[k], row + i, j] = complex(lane(value.real, k), lane(value.imag, k))


@kernel
def load(
    inputs: Inputs,
    slots: np.ndarray,
    offsets: np.ndarray,
    sensors: Sensors,
    centre: Centre,
    staging: Staging,
) -> None:
    """Whiten the instances into the lanes."""
    w = inputs.whitening
    K, M = sensors.Y.cols, sensors.H.cols
    _gather(w.receive, slots, 0, 0, staging.whitener)
    centre.floor[0, 0] = 1.0
    _gather(w.signal, slots, 0, 0, sensors.U)
    _gather(w.noise_share, slots, 0, 0, sensors.noise_root)
    for i in range(len(offsets) - 1):
        s = sensor(sensors, offsets, i)
        for k in range(K):
            s.noise_root[0, k] = sqrt(s.noise_root[0, k].real)
        power, H = shaped(staging.first, 1, 1), shaped(staging.second, M, s.Y.rows)
        _gather(w.powers, slots, i, 0, power)
        _gather(inputs.channels, slots, 0, offsets[i], H)
        scale(sqrt(power[0, 0].real), H, H)
        multiply(staging.whitener, H, s.H.H)
        F = shaped(staging.first, s.Y.rows, K)
        _gather(inputs.starts, slots, offsets[i], 0, F)
        _gather(w.to_ball, slots, i * K, 0, staging.square)
        multiply(F, staging.square, s.Y)
        length = maximum(inner(s.Y, s.Y), 0.0 if inputs.to_full_power else 1.0)
        scale(where(length > 0.0, 1.0 / sqrt(length), 0.0), s.Y, s.Y)


@kernel
def gains_little(before: Real, after: Real, tolerance: float) -> Mask:
    """Whether MI, in nats, rose by under `tolerance` bits. A tolerance of 0 is never met."""
    return (after - before) * BITS_PER_NAT < (tolerance if tolerance else -np.inf)


@kernel
def record(
    nats: Real, active: Mask, stopped: Mask, iteration: Real, slots: np.ndarray, out: Outputs
) -> None:
    """Note an iteration of the lanes that took part in it."""
    for k in range(len(slots)):
        b = slots[k]
        if lane(active, k) and b < len(out.iterations):
            out.iterations[b] = int(lane(iteration, k))
            out.trace_bits[b, out.iterations[b]] = lane(nats, k) * BITS_PER_NAT
            out.stopped[b] = lane(stopped, k)


@kernel
def store(
    w: Whitening,
    slots: np.ndarray,
    offsets: np.ndarray,
    sensors: Sensors,
    centre: Centre,
    staging: Staging,
    out: Outputs,
) -> None:
    """Score the lanes, whose centre must be up to date, in the user's coordinates."""
    K, M = sensors.Y.cols, sensors.H.cols
    residual = fill(sensors.Y, 0.0)
    for i in range(len(offsets) - 1):
        s = sensor(sensors, offsets, i)
        F, g = shaped(staging.first, s.Y.rows, K), shaped(staging.second, s.Y.rows, K)
        ascent(s, centre, F, staging.square, g)
        residual += projected_step(s.Y, g, F)
        _gather(w.from_ball, slots, i * K, 0, staging.square)
        multiply(s.Y, staging.square, F)
        _scatter(F, slots, offsets[i], out.beamformers)
        power = shaped(staging.first, 1, 1)
        _gather(w.powers, slots, i, 0, power)
        used = inner(s.Y, s.Y) * power[0, 0].real
        for k in range(len(slots)):
            if slots[k] < len(out.mse):
                out.power_used[slots[k], i] = lane(used, k)

    # With E = Lw⁻¹ Σs^(1/2)ᴴ the error covariance is Eᴴ E, and the receiver Σ0^(-1/2)ᴴ V E.
    E, G = shaped(staging.first, K, K), shaped(staging.second, M, K)
    _gather(w.source_root, slots, 0, 0, staging.square)
    forward(centre.Lw, staging.square.H, E)
    multiply(centre.V, E, centre.B)
    _gather(w.receive, slots, 0, 0, staging.whitener)
    multiply(staging.whitener.H, centre.B, G)
    _scatter(G, slots, 0, out.receiver)
    mse = inner(E, E)
    for k in range(len(slots)):
        if slots[k] < len(out.mse):
            out.mse[slots[k]] = lane(mse, k)
            out.kkt_residual[slots[k]] = np.sqrt(lane(residual, k))
