"""Array types, and the checks that turn a user's numbers into them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from raybeam.errors import InputError

# Of complex128 and of float64. NumPy's annotations lose the element type in most operations.
Complex = NDArray[Any]
Real = NDArray[Any]

# Relative to the largest entry: wide enough for a covariance estimated in single precision.
ROUNDING = 1e-6


def adjoint(A: Complex) -> Complex:
    """The conjugate transpose of a matrix, or of each in a stack."""
    return A.conj().swapaxes(-1, -2)


def as_matrix(value: Any, name: str, shape: tuple[int, int] | None = None) -> Complex:
    """A finite complex copy of `value`. A number stands for a 1×1 matrix."""
    try:
        matrix = np.array(value, dtype=np.complex128, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} is not a matrix of numbers. Give a 2-D array.") from None
    if matrix.ndim == 0:
        matrix = matrix.reshape(1, 1)
    if matrix.ndim != 2 or matrix.size == 0 or shape not in (None, matrix.shape):
        wanted = f"{shape[0]}×{shape[1]}" if shape else "2-D, non-empty"
        raise InputError(f"{name} has shape {matrix.shape}. Give a {wanted} matrix.")
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return matrix


def as_covariance(value: Any, name: str, size: int | None, *, definite: bool) -> Complex:
    """A Hermitian positive (semi)definite matrix. A number stands for that multiple of I."""
    if size is not None and (np.isscalar(value) or getattr(value, "ndim", None) == 0):
        value = as_matrix(value, name)[0, 0] * np.eye(size)
    matrix = as_matrix(value, name, None if size is None else (size, size))
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} has shape {matrix.shape}. Give a square matrix.")
    scale = np.abs(matrix).max()
    if np.abs(matrix - adjoint(matrix)).max() > ROUNDING * scale:
        raise InputError(
            f"{name} is not Hermitian. Give a matrix equal to its conjugate transpose."
        )
    matrix = (matrix + adjoint(matrix)) / 2
    lowest = np.linalg.eigvalsh(matrix)[0]
    if lowest < -ROUNDING * scale or (definite and lowest <= 1e-14 * scale):
        kind = "definite" if definite else "semidefinite"
        raise InputError(
            f"{name} has the eigenvalue {lowest:.3g}. Give a positive {kind} covariance."
        )
    return matrix
