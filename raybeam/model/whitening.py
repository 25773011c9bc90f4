"""The coordinates that every solver works in.

The source and the receiver noise become white, and sensor i's beamformer becomes
Yi = Fi Ri, with Ri chosen so that its power limit reads ‖Yi‖F ≤ 1 and its sensing noise is
diagonal. With Bi = √Pi Σ0^(-1/2) Hi Yi, the fusion centre then sees

    A = Σ Bi Ui        Σn = I + Σ Bi diag(ni) Biᴴ        MI = logdet(I + Aᴴ Σn⁻¹ A)

whatever the units and covariances were.
"""

from typing import NamedTuple

import numpy as np

from raybeam.model.arrays import Complex, Real, adjoint


class Whitening(NamedTuple):
    """All of a problem but its channels. In a `Stack` each field has one more, leading axis."""

    receive: Complex  # M×M: a root of Σ0⁻¹
    source_root: Complex  # K×K: a root of Σs
    signal: Complex  # L×K×K: Ui
    noise_share: Real  # L×K: ni, where Ui Uiᴴ = I − diag(ni)
    to_ball: Complex  # L×K×K: Ri
    from_ball: Complex  # L×K×K: Ri⁻¹; both are zero for a sensor without power
    powers: Real  # L


def whiten(
    source_cov: Complex, sensing_covs: Complex, noise_cov: Complex, powers: Real
) -> Whitening:
    """Diagonalise each sensing covariance (L×K×K) jointly with the source's."""
    root = np.linalg.cholesky(source_cov)
    inverse_root = np.linalg.inv(root)
    ratios, Q = np.linalg.eigh(inverse_root @ sensing_covs @ adjoint(inverse_root))
    ratios = np.maximum(ratios, 0)
    spread = np.sqrt(1 + ratios)
    U = adjoint(Q) / spread[:, :, None]
    amplitude = np.sqrt(powers)[:, None, None]
    per_amplitude = np.divide(1, amplitude, out=np.zeros_like(amplitude), where=amplitude > 0)
    return Whitening(
        receive=np.linalg.inv(np.linalg.cholesky(noise_cov)),
        source_root=root,
        signal=np.ascontiguousarray(U),
        noise_share=ratios / (1 + ratios),
        to_ball=root @ Q * spread[:, None, :] * per_amplitude,
        from_ball=U @ inverse_root * amplitude,
        powers=powers,
    )
