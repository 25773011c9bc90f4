"""WMMSE-SDR, after Truong, Sartori and Heath: `cyclic`'s loop, with an SDP for each sensor."""

from collections.abc import Iterator

import numpy as np

from raybeam.model.arrays import Complex, adjoint
from raybeam.model.information import Link
from raybeam.model.problem import Problem
from raybeam.solvers.quadratic import Quadratic
from raybeam.solvers.relaxation import minimise_by_relaxation


def sdr(problem: Problem, start: list[Complex]) -> Iterator[list[Complex]]:
    link = Link(problem, start)
    while True:
        for i, (H, U) in enumerate(zip(link.H, link.U, strict=True)):
            V, Lw = link.weights()
            target = (np.linalg.inv(Lw) + adjoint(V) @ link.B[i] @ U) @ adjoint(U)
            q = Quadratic(adjoint(V) @ H, np.ones(problem.source_dim), target)
            # Near a solution the gain is below the solver's tolerance: staying keeps MI from
            # falling.
            link.set(i, min(minimise_by_relaxation(q), link.Y[i], key=q.value))
        yield link.beamformers()
