"""The loop that every uncompiled solver runs in, a user's own too.

Such a solver is a generator function `f(problem, start, **options)` that yields the list of
beamformers after each iteration. The loop scores them with the clock paused, checks the power
limits, and decides when to stop.
"""

import contextlib
import copy
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from raybeam.errors import RaybeamError, describe
from raybeam.model.arrays import Complex
from raybeam.model.information import mutual_information, transmit_power
from raybeam.model.stack import Stack
from raybeam.solvers import compiled
from raybeam.solvers.base import POWER_SLACK, Starts, Stopping
from raybeam.solvers.solution import Outcomes


class Watched(NamedTuple):
    """An iterate of a solver that raises something other than MI: the stopping rule's measure."""

    beamformers: list[Complex]
    merit_bits: float


class _OutOfTime(BaseException):
    """Not an Exception, so that a solver's own `except Exception` lets it through."""


@dataclass
class _Progress:
    beamformers: list[Complex]
    trace: list[float]
    seconds: float = 0.0
    converged: bool = False


@dataclass
class Looped:
    """A generator function as a solver.

    `prepare(shape)` is called off the clock, for what is built once per shape.
    """

    function: Callable[..., Any]
    options: Mapping[str, Any] = field(default_factory=dict)
    prepare: Callable[..., Any] = lambda shape: None

    def __call__(self, stack: Stack, starts: Starts, stopping: Stopping) -> Outcomes:
        self.prepare(stack.shape)
        initial = compiled.random(stack, starts)
        runs = [_Progress(s.beamformers, [s.mi_bits]) for s in initial.solutions()]
        errors = dict(initial.errors)
        for index, run in enumerate(runs):
            if index in errors:
                continue
            stopping.on_start()
            try:
                with _alarm(stopping.time_limit):
                    self._iterate(stack, index, run, stopping)
            except _OutOfTime:
                errors[index] = f"Stopped at the time limit of {stopping.time_limit:g} s."
            except (Exception, SystemExit) as error:
                if stopping.reraise:
                    raise
                errors[index] = f"Iteration {len(run.trace)}: {describe(error)}"

        results = np.array([np.vstack(run.beamformers) for run in runs])
        final = compiled.random(stack, Starts(results, random=False))
        for run, bits in zip(runs, final.traces, strict=True):
            if len(run.trace) > 1:
                run.trace[-1] = bits
        return replace(
            final,
            traces=np.concatenate([run.trace for run in runs]),
            iterations=np.array([len(run.trace) - 1 for run in runs]),
            converged=np.array([run.converged for run in runs]),
            seconds=np.array([run.seconds for run in runs]),
            batch_size=1,
            errors=final.errors | errors,
        )

    def _iterate(self, stack: Stack, index: int, run: _Progress, stopping: Stopping) -> None:
        # The solver gets copies of everything: it may do to them what it likes.
        problem, its_problem = stack.problem(index), stack.problem(index)
        start, options = [F.copy() for F in run.beamformers], copy.deepcopy(dict(self.options))
        started = time.perf_counter()
        iterates = self.function(its_problem, start, **options)
        if not isinstance(iterates, Iterator):
            raise RaybeamError(
                f"the solver returned a {type(iterates).__name__}. "
                "Make it `yield` the list of beamformers after each iteration."
            )
        merit = None
        while len(run.trace) <= stopping.max_iterations and not run.converged:
            try:
                iterate = next(iterates)
            except StopIteration:
                if len(run.trace) == 1:
                    raise RaybeamError("the solver ended without yielding beamformers.") from None
                run.converged = True
                break
            finally:
                run.seconds += time.perf_counter() - started
            watched = isinstance(iterate, Watched)
            beamformers = problem.as_beamformers(iterate.beamformers if watched else iterate)
            _check_power(transmit_power(problem, beamformers), problem.powers)
            run.beamformers = beamformers
            run.trace.append(mutual_information(problem, beamformers))
            if watched:
                gain = np.inf if merit is None else iterate.merit_bits - merit
                merit = iterate.merit_bits
            else:
                gain = run.trace[-1] - run.trace[-2]
            run.converged = stopping.tolerance > 0 and gain < stopping.tolerance
            started = time.perf_counter()


def _check_power(used: np.ndarray, limits: np.ndarray) -> None:
    for i in np.flatnonzero(~(used <= limits * (1 + POWER_SLACK))):
        raise RaybeamError(
            f"sensor {i} uses power {used[i]:.7g}, over its limit of {limits[i]:.7g}. "
            "Scale its beamformer down."
        )


@contextlib.contextmanager
def _alarm(seconds: float | None) -> Iterator[None]:
    """Interrupt Python code after `seconds`. A hang in compiled code is the scheduler's to end."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if seconds is None or not on_main_thread or not hasattr(signal, "setitimer"):
        yield
        return

    def ring(*_: Any) -> None:
        raise _OutOfTime

    previous = signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
