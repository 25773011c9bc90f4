"""What every solver is asked, and how."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from raybeam.model.arrays import Complex
from raybeam.model.stack import Stack
from raybeam.solvers.solution import Outcomes

MAX_ITERATIONS = 1_000_000
# Relative. An overshoot this small is rounding, and the result is scaled back onto the limit.
POWER_SLACK = 1e-6


@dataclass(frozen=True)
class Starts:
    """Initial beamformers, B×ΣNi×K. Random draws are still to be scaled to full power."""

    beamformers: Complex
    random: bool


def _nothing() -> None:
    pass


@dataclass(frozen=True)
class Stopping:
    max_iterations: int
    tolerance: float  # bits; 0 runs every iteration
    time_limit: float | None = None  # seconds for one solve of an uncompiled solver
    reraise: bool = False  # let a solver's exception through, instead of failing the solve
    on_start: Callable[[], None] = _nothing  # called as each solve of an uncompiled solver begins


class Solver(Protocol):
    """An instance may keep things warm between calls, but nothing that changes a result."""

    def __call__(self, stack: Stack, starts: Starts, stopping: Stopping) -> Outcomes: ...
