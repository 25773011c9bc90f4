"""`cyclic`, `lbfgs` and `random`: the solvers that run a whole stack inside a kernel."""

from types import ModuleType

import numpy as np

from raybeam.model.stack import Stack
from raybeam.solvers.base import Starts, Stopping
from raybeam.solvers.kernels import cyclic as cyclic_kernel
from raybeam.solvers.kernels import lbfgs as lbfgs_kernel
from raybeam.solvers.kernels.launch import launch
from raybeam.solvers.solution import Outcomes

# Bits. These solvers' MI cannot fall, so a fall of this size shows that rounding has taken over.
LOST_PRECISION = 1e-4


def cyclic(stack: Stack, starts: Starts, stopping: Stopping) -> Outcomes:
    return _run(cyclic_kernel, stack, starts, stopping)


def lbfgs(
    stack: Stack, starts: Starts, stopping: Stopping, kkt_tolerance: float = 1e-6
) -> Outcomes:
    outcomes = _run(lbfgs_kernel, stack, starts, stopping, float(kkt_tolerance))
    outcomes.converged = outcomes.kkt_residual <= kkt_tolerance
    return outcomes


def random(stack: Stack, starts: Starts, stopping: Stopping | None = None) -> Outcomes:
    """The starts themselves, scored."""
    return _run(cyclic_kernel, stack, starts, Stopping(max_iterations=0, tolerance=0))


def _run(
    kernel: ModuleType, stack: Stack, starts: Starts, stopping: Stopping, *settings: float
) -> Outcomes:
    out, seconds = launch(
        kernel.solve,
        kernel.allocate,
        stack,
        starts.beamformers,
        starts.random,
        int(stopping.max_iterations),
        float(stopping.tolerance),
        *settings,
    )
    trace = out.trace_bits[:, : out.iterations.max() + 1]
    final = trace[np.arange(len(stack)), out.iterations]
    sound = (final >= trace.max(axis=1) - LOST_PRECISION) & np.isfinite(final + out.kkt_residual)
    error = (
        "The gains are too far above the noise for double precision. "
        "Check the units of the channels and of the noise."
    )
    return Outcomes(
        shape=stack.shape,
        beamformers=out.beamformers,
        receiver=out.receiver,
        traces=trace[np.arange(trace.shape[1]) <= out.iterations[:, None]],
        iterations=out.iterations,
        converged=out.stopped,
        kkt_residual=out.kkt_residual,
        mse=out.mse,
        power_used=out.power_used,
        seconds=np.full(len(stack), seconds / len(stack)),
        batch_size=len(stack),
        errors=dict.fromkeys(np.flatnonzero(~sound).tolist(), error),
    )
