"""Algorithm 2 of the paper: cyclic multi-block coordinate ascent, without Kronecker products."""

from typing import NamedTuple

import numpy as np

from raybeam.model.problem import Shape
from raybeam.solvers.kernels.compiling import entry_point, kernel
from raybeam.solvers.kernels.lanes import Mask, anywhere, invert
from raybeam.solvers.kernels.linalg import clear, copy_where
from raybeam.solvers.kernels.matrix import Matrix, fill, shaped
from raybeam.solvers.kernels.network import (
    Centre,
    Sensors,
    allocate_network,
    linearise,
    receive,
    sensor,
    superpose,
    transmit,
    weigh,
)
from raybeam.solvers.kernels.transfer import (
    Inputs,
    Outputs,
    Staging,
    allocate_staging,
    gains_little,
    load,
    record,
    store,
)
from raybeam.solvers.kernels.trust_region import Scratch, allocate_scratch, least_squares_in_ball


class Workspace(NamedTuple):
    offsets: np.ndarray
    slots: np.ndarray
    sensors: Sensors
    centre: Centre
    staging: Staging
    scratch: Scratch
    multipliers: Matrix  # L×1: each sensor's last μ


def allocate(shape: Shape, width: int) -> Workspace:
    return Workspace(
        np.array(shape.offsets),
        np.zeros(width, np.int64),
        *allocate_network(shape, width),
        allocate_staging(shape, width),
        allocate_scratch(shape, width),
        Matrix(len(shape.antennas), 1, width),
    )


@kernel
def _one_pass(w: Workspace, active: Mask) -> None:
    """Update each sensor in turn, and G and W between them. Follow it with `receive`."""
    K, M, L = w.sensors.Y.cols, w.sensors.H.cols, len(w.offsets) - 1
    for i in range(L):
        s = sensor(w.sensors, w.offsets, i)
        N = s.Y.rows
        Jh, Y, D = shaped(w.staging.first, N, K), shaped(w.staging.second, N, K), w.staging.square
        linearise(s, w.centre, 1.0, Jh, D)
        mu = w.multipliers[i, 0].real
        w.multipliers[i, 0] = least_squares_in_ball(Jh, D, min(K, min(M, N)), mu, w.scratch, Y)
        copy_where(active, Y, s.Y)
        superpose(s, -1.0, w.centre)
        transmit(s, w.centre.B)
        if i < L - 1:
            superpose(s, 1.0, w.centre)
            weigh(w.centre)


@entry_point
def solve(
    inputs: Inputs, max_iterations: int, tolerance: float, w: Workspace, out: Outputs
) -> None:
    for first in range(0, len(out.mse), len(w.slots)):
        for k in range(len(w.slots)):
            w.slots[k] = first + k
        load(inputs, w.slots, w.offsets, w.sensors, w.centre, w.staging)
        clear(w.multipliers)
        nats, iteration = receive(w.sensors, w.offsets, w.centre, True), fill(w.multipliers, 0.0)
        active = iteration <= 0.0
        record(nats, active, invert(active), iteration, w.slots, out)
        for _ in range(max_iterations):
            _one_pass(w, active)
            before, nats = nats, receive(w.sensors, w.offsets, w.centre, False)
            stopped, iteration = gains_little(before, nats, tolerance), iteration + 1.0
            record(nats, active, stopped, iteration, w.slots, out)
            active &= invert(stopped)
            if not anywhere(active):
                break
        store(inputs.whitening, w.slots, w.offsets, w.sensors, w.centre, w.staging, out)
