"""The built-in solvers by name: their defaults, options and size limits.

Nothing heavy is imported until a solver is made.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from raybeam.errors import InputError, suggest
from raybeam.model.problem import Shape
from raybeam.solvers.base import Solver
from raybeam.solvers.plugin import check_signature, is_reference, load_function

MAX_SOCP_UNKNOWNS = 50_000  # L K²
MAX_SDP_SIZE = 512  # K Ni


@dataclass(frozen=True)
class Traits:
    compiled: bool = False
    max_iterations: int = 50
    tolerance: float = 0.0
    options: Mapping[str, Any] = field(default_factory=dict)


BUILT_IN = {
    "cyclic": Traits(compiled=True),
    "batch": Traits(),
    "sdr": Traits(),
    "tstinr": Traits(options={"step": "exact"}),
    "random": Traits(compiled=True, max_iterations=0),
    "lbfgs": Traits(True, max_iterations=5000, tolerance=1e-10, options={"kkt_tolerance": 1e-6}),
}

Method = str | Callable[..., Any]


def canonical_name(name: str) -> str:
    """A built-in solver's name in lower case, or a reference to a function as it is."""
    name = name.strip()
    if is_reference(name):
        return name
    if name.lower() not in BUILT_IN:
        raise InputError(
            f"{name!r} is not a solver. {suggest(name, BUILT_IN)} "
            "Name your own as file.py:function or package.module:function."
        )
    return name.lower()


def traits(method: Method) -> Traits:
    return BUILT_IN.get(method, Traits()) if isinstance(method, str) else Traits()


def complete_options(method: Method, options: Mapping[str, Any]) -> dict[str, Any]:
    """A built-in solver's options checked, with defaults filled in. Others' pass as they are."""
    if not isinstance(method, str) or method not in BUILT_IN:
        return dict(options)
    defaults = BUILT_IN[method].options
    for key in options.keys() - defaults.keys():
        remedy = suggest(key, defaults) if defaults else "It takes none."
        raise InputError(f"{key!r} is not an option of {method}. {remedy}")
    complete = {**defaults, **options}
    if method == "tstinr":
        complete["step"] = str(complete["step"]).lower()
        if complete["step"] not in ("exact", "sdr"):
            raise InputError(f"step is {options['step']!r}. Choose exact or sdr.")
    if method == "lbfgs":
        value = complete["kkt_tolerance"]
        if not isinstance(value, int | float) or not 0 < value < 1:
            raise InputError(f"kkt_tolerance is {value!r}. Give a number between 0 and 1.")
    return complete


def check_size(method: Method, options: Mapping[str, Any], shape: Shape) -> None:
    """Refuse a conic program that would not fit in memory."""
    K, _, antennas = shape
    if method == "batch" and len(antennas) * K * K > MAX_SOCP_UNKNOWNS:
        found = (
            f"an SOCP with L·K² = {len(antennas) * K * K}, over the limit of {MAX_SOCP_UNKNOWNS}"
        )
    elif _relaxes(method, options) and K * max(antennas) > MAX_SDP_SIZE:
        found = f"an SDP with K·Ni = {K * max(antennas)}, over the limit of {MAX_SDP_SIZE}"
    else:
        return
    raise InputError(f"{method} would solve {found}. Use cyclic or lbfgs at this size.")


def _relaxes(method: Method, options: Mapping[str, Any]) -> bool:
    return method == "sdr" or (method == "tstinr" and options["step"] == "sdr")


def make_solver(method: Method, options: Mapping[str, Any]) -> Solver:
    """`method` is a canonical name or a generator function, and `options` are complete."""
    from raybeam.solvers import compiled
    from raybeam.solvers.loop import Looped

    if traits(method).compiled:
        return functools.partial(getattr(compiled, str(method)), **options)
    if method == "batch":
        from raybeam.solvers import batch

        return Looped(batch.batch, prepare=batch.prepare)
    if method in ("sdr", "tstinr"):
        from raybeam.solvers.tstinr import tstinr

        if not _relaxes(method, options):
            return Looped(tstinr)
        from raybeam.solvers.relaxation import minimise_by_relaxation, prepare
        from raybeam.solvers.sdr import sdr

        if method == "sdr":
            return Looped(sdr, prepare=prepare)
        return Looped(tstinr, {"minimise": minimise_by_relaxation}, prepare)
    function = load_function(method) if isinstance(method, str) else method
    check_signature(function, options)
    return Looped(function, options)
