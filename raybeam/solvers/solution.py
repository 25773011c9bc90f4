"""What a solve gives back: a `Solution` for one problem, `Outcomes` for a stack."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from raybeam.model.arrays import Complex, Real
from raybeam.model.problem import Shape


class Status(StrEnum):
    converged = "converged"
    max_iterations = "max_iterations"
    failed = "failed"

    CONVERGED = converged
    MAX_ITERATIONS = max_iterations
    FAILED = failed


@dataclass(slots=True, eq=False)
class Solution:
    """Beamformers and their scores. When `status` is `failed`, the numbers are NaN.

    beamformers: one Ni×K matrix per sensor.
    receiver: M×K; `receiver.conj().T @ y` is the MMSE estimate of the source from the signal y.
    trace_bits: MI at the start and after each iteration; the last entry is `mi_bits`.
    power_used: Tr(Fi (Σs+Σi) Fiᴴ) per sensor.
    seconds: solver time without compilation, shared equally within a batch.
    mse: the trace of that estimate's error covariance.
    error: why it failed, or None.
    """

    beamformers: list[Complex]
    receiver: Complex
    mi_bits: float
    trace_bits: Real
    iterations: int
    status: Status
    kkt_residual: float
    power_used: Real
    seconds: float
    mse: float
    error: str | None = None


@dataclass
class Outcomes:
    """The fields of `Solution` for B problems of one shape, as columns."""

    shape: Shape
    beamformers: Complex  # B×ΣNi×K
    receiver: Complex  # B×M×K
    traces: Real  # all B, end to end
    iterations: NDArray[np.int64]
    converged: NDArray[np.bool_]
    kkt_residual: Real
    mse: Real
    power_used: Real  # B×L
    seconds: Real
    batch_size: int
    errors: dict[int, str]  # by position; the other columns mean nothing there

    @property
    def trace_offsets(self) -> NDArray[np.int64]:
        return np.concatenate([[0], np.cumsum(self.iterations + 1)])

    def solutions(self) -> list[Solution]:
        offsets = self.trace_offsets
        beamformers = zip(*(self.beamformers[:, part] for part in self.shape.slices), strict=True)
        solutions = list(
            map(
                Solution,
                map(list, beamformers),
                self.receiver,
                self.traces[offsets[1:] - 1].tolist(),
                map(self.traces.__getitem__, map(slice, offsets.tolist(), offsets[1:].tolist())),
                self.iterations.tolist(),
                [Status.converged if c else Status.max_iterations for c in self.converged.tolist()],
                self.kkt_residual.tolist(),
                self.power_used,
                self.seconds.tolist(),
                self.mse.tolist(),
            )
        )
        for index, error in self.errors.items():
            s = solutions[index]
            s.status, s.error = Status.failed, error
            s.mi_bits = s.kkt_residual = s.mse = np.nan
            for array in (*s.beamformers, s.receiver, s.trace_bits[-1:], s.power_used):
                array[...] = np.nan
        return solutions
