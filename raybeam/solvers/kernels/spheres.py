"""Mutual information as a smooth function on a product of spheres, with a preconditioner.

Each power ball is lifted to a sphere: x = (Y, t) with ‖Y‖² + t² = 1, where t² is the share of
its power that the sensor leaves unused. There is then no active set to flicker, and nothing
singular happens when a sensor switches off. A point holds, for each sensor, the Ni rows of Y
and one more row with t in its first entry.

The stiff part of the Hessian is the sensing noise that reaches the receiver. For column k of
sensor i it is 2 nik Ti, with `cyclic`'s Ti = Jᴴ J. The preconditioner is (2 nik Ti + ν I)⁻¹.
"""

from typing import NamedTuple

import numpy as np

from raybeam.model.problem import Shape
from raybeam.solvers.kernels.compiling import kernel
from raybeam.solvers.kernels.lanes import (
    Real,
    absolute,
    anywhere,
    maximum,
    minimum,
    negative,
    sqrt,
    where,
)
from raybeam.solvers.kernels.linalg import (
    add_scaled,
    backward,
    cholesky,
    copy,
    copy_where,
    forward,
    gram,
    inner,
    multiply,
    scale,
)
from raybeam.solvers.kernels.matrix import Matrix, band, fill, shaped
from raybeam.solvers.kernels.network import (
    Centre,
    Sensors,
    allocate_network,
    ascent,
    projected_step,
    receive,
    sensor,
)
from raybeam.solvers.kernels.transfer import Staging, allocate_staging

LEAST_SLACK = 1e-6  # from t = 0 a sensor could never leave full power
# ν stands for all other curvature. At a solution ‖gradient‖ is the sensor's multiplier, and ν is
# a small multiple of it, but never so far below Ti that the solve loses its digits.
NU_PER_GRADIENT = 3.0
NU_PER_STIFFNESS = 1e-4
LEAST_NOISE_SHARE = 1e-7
SAME_NOISE = 0.05


class Landscape(NamedTuple):
    offsets: np.ndarray
    sensors: Sensors
    centre: Centre
    staging: Staging
    gradient: Matrix  # a point's shape: along the spheres
    Jh: Matrix  # a point's shape, with zeros for t
    S: Matrix  # K×K per sensor: J Jᴴ
    nu: Matrix  # L×1
    normal: Matrix  # a point's shape: the preconditioner applied to x


def point_size(shape: Shape) -> tuple[int, int]:
    return sum(shape.antennas) + len(shape.antennas), shape.source_dim


def allocate_landscape(shape: Shape, width: int) -> Landscape:
    K, L, point = shape.source_dim, len(shape.antennas), point_size(shape)
    return Landscape(
        np.array(shape.offsets),
        *allocate_network(shape, width),
        allocate_staging(shape, width),
        *(Matrix(*size, width) for size in (point, point, (L * K, K), (L, 1), point)),
    )


@kernel
def _part(point: Matrix, offsets: np.ndarray, i: int) -> Matrix:
    return band(point, offsets[i] + i, offsets[i + 1] - offsets[i] + 1)


@kernel
def lift(f: Landscape, x: Matrix) -> None:
    """Set x from the sensors' beamformers."""
    for i in range(len(f.offsets) - 1):
        Y, part = sensor(f.sensors, f.offsets, i).Y, _part(x, f.offsets, i)
        copy(Y, part)
        part[Y.rows, 0] = sqrt(maximum(1.0 - inner(Y, Y), 0.0))


@kernel
def retract(f: Landscape, x: Matrix, length: Real, direction: Matrix, out: Matrix) -> None:
    """Step from x and come back onto the spheres. A length of 0 gives x, bit for bit."""
    add_scaled(x, length, direction, out)
    for i in range(len(f.offsets) - 1):
        part = _part(out, f.offsets, i)
        part[part.rows - 1, 0] = maximum(absolute(part[part.rows - 1, 0].real), LEAST_SLACK)
        scale(1.0 / sqrt(inner(part, part)), part, part)
    copy_where(length <= 0.0, x, out)


@kernel
def evaluate(f: Landscape, x: Matrix) -> Real:
    """Move the network to x. Returns MI in nats."""
    for i in range(len(f.offsets) - 1):
        Y = sensor(f.sensors, f.offsets, i).Y
        copy(band(_part(x, f.offsets, i), 0, Y.rows), Y)
    return receive(f.sensors, f.offsets, f.centre, True)


@kernel
def _solve_block(f: Landscape, i: int, v: Matrix, out: Matrix) -> None:
    """Precondition one sensor's part v. Woodbury's identity makes each system K×K."""
    K, Jh, nu = v.cols, _part(f.Jh, f.offsets, i), f.nu[i, 0].real
    projected, L = f.staging.square, f.centre.T
    multiply(v.H, Jh, projected)
    root = fill(v, -1.0)
    for k in range(K):
        # A preconditioner may be rough: a noise share near the last one keeps its factor.
        differs = absolute(f.sensors.noise_root[i, k].real - root) > SAME_NOISE * root
        if anywhere(differs):
            root = where(differs, f.sensors.noise_root[i, k].real, root)
            cholesky(band(f.S, i * K, K), 0.5 * nu / (root * root + 1e-30), L)
        column = band(projected, k, 1).H
        forward(L, column, column)
        backward(L, column)
    multiply(Jh, projected.H, out)
    add_scaled(v, fill(v, -1.0), out, out)
    scale(1.0 / nu, out, out)


@kernel
def differentiate(f: Landscape, x: Matrix) -> tuple[Real, Real]:
    """Set the gradient and the preconditioner at x, where the network must stand.

    Returns the KKT residual, and the length of the gradient before projection.
    """
    residual = pull = fill(x, 0.0)
    for i in range(len(f.offsets) - 1):
        s = sensor(f.sensors, f.offsets, i)
        N, K = s.Y.rows, s.Y.cols
        part, gradient = _part(x, f.offsets, i), _part(f.gradient, f.offsets, i)
        Jh, g = band(_part(f.Jh, f.offsets, i), 0, N), band(gradient, 0, N)
        ascent(s, f.centre, Jh, f.staging.square, g)
        residual += projected_step(s.Y, g, shaped(f.staging.first, N, K))
        own_pull = inner(g, g)
        pull += own_pull
        gradient[N, 0] = 0.0
        add_scaled(gradient, negative(inner(s.Y, g)), part, gradient)

        root = fill(x, 1.0)
        for k in range(K):
            root = minimum(root, s.noise_root[0, k].real)
        stiffness = maximum(root * root, LEAST_NOISE_SHARE) * inner(Jh, Jh)
        f.nu[i, 0] = maximum(
            NU_PER_GRADIENT * sqrt(own_pull), NU_PER_STIFFNESS * stiffness + 1e-100
        )
        gram(Jh.H, band(f.S, i * K, K))
        _solve_block(f, i, part, _part(f.normal, f.offsets, i))
    return sqrt(residual), sqrt(pull)


@kernel
def precondition(f: Landscape, x: Matrix, v: Matrix, out: Matrix) -> None:
    """Apply the preconditioner to v, within the tangent spaces at x."""
    for i in range(len(f.offsets) - 1):
        part, normal = _part(x, f.offsets, i), _part(f.normal, f.offsets, i)
        z = _part(out, f.offsets, i)
        _solve_block(f, i, _part(v, f.offsets, i), z)
        add_scaled(z, negative(inner(part, z) / inner(part, normal)), normal, z)
