"""Mutual information, its gradient and the KKT residual, for one problem."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from raybeam.model.arrays import Complex, Real, adjoint
from raybeam.model.problem import Problem


class Link:
    """A problem in whitened coordinates (see `whitening`), at given beamformers.

    H: the channels, M×Ni. Y: the beamformers, Ni×K, each within the unit ball.
    """

    def __init__(self, problem: Problem, beamformers: Sequence[ArrayLike]) -> None:
        w = self.whitening = problem.whitening
        self.U, self.n = w.signal, w.noise_share
        self.H = [
            np.sqrt(P) * w.receive @ H for P, H in zip(w.powers, problem.channels, strict=True)
        ]
        self.Y = [
            F @ R for F, R in zip(problem.as_beamformers(beamformers), w.to_ball, strict=True)
        ]
        self.B = np.array([H @ Y for H, Y in zip(self.H, self.Y, strict=True)])

    def set(self, sensor: int, Y: Complex) -> None:
        """Replace one sensor's beamformer, scaled back onto the ball if it overshoots."""
        self.Y[sensor] = Y / max(1.0, float(np.linalg.norm(Y)))
        self.B[sensor] = self.H[sensor] @ self.Y[sensor]

    def beamformers(self) -> list[Complex]:
        """Back in the user's coordinates."""
        return [Y @ R for Y, R in zip(self.Y, self.whitening.from_ball, strict=True)]

    def received(self) -> tuple[Complex, Complex]:
        """The end-to-end channel A (M×K) and the covariance Σn (M×M) of all noise."""
        noise = (self.B * self.n[:, None, :]) @ adjoint(self.B)
        return (self.B @ self.U).sum(0), np.eye(noise.shape[1]) + noise.sum(0)

    def weights(self) -> tuple[Complex, Complex]:
        """The WMMSE receiver and weight in factors: V = G Lw (M×K) and Lw, with W = Lw Lwᴴ."""
        A, Sn = self.received()
        Ln = np.linalg.cholesky(Sn)
        Aw = np.linalg.solve(Ln, A)
        Lw = np.linalg.cholesky(np.eye(A.shape[1]) + adjoint(Aw) @ Aw)
        return np.linalg.solve(adjoint(Ln), adjoint(np.linalg.solve(Lw, adjoint(Aw)))), Lw

    def bits(self) -> float:
        return float(2 * np.log2(self.weights()[1].diagonal().real).sum())

    def gradient(self) -> list[Complex]:
        """∂MI/∂Yi*, in nats."""
        V, Lw = self.weights()
        pull = np.linalg.solve(Lw, adjoint(self.U)) - adjoint(V) @ self.B * self.n[:, None, :]
        return [adjoint(H) @ V @ part for H, part in zip(self.H, pull, strict=True)]


def mutual_information(problem: Problem, beamformers: Sequence[ArrayLike]) -> float:
    """Bits between the source and the received signal, for one Ni×K beamformer per sensor.

    The power limits are not checked, but a sensor whose limit is 0 counts as silent.
    """
    return Link(problem, beamformers).bits()


def gradient(problem: Problem, beamformers: Sequence[ArrayLike]) -> list[Complex]:
    """∂MI/∂Fi* in bits, one Ni×K matrix per sensor: dMI = 2 Σ Re Tr(gradientᴴ dFi)."""
    parts = zip(Link(problem, beamformers).gradient(), problem.whitening.to_ball, strict=True)
    return [g @ adjoint(R) / np.log(2) for g, R in parts]


def kkt_residual(problem: Problem, beamformers: Sequence[ArrayLike]) -> float:
    """The length of a projected gradient step (nats) on the unit balls: 0 at a KKT point."""
    link = Link(problem, beamformers)
    moved = [Y + 2 * g for Y, g in zip(link.Y, link.gradient(), strict=True)]
    steps = [Y - Z / max(1.0, np.linalg.norm(Z)) for Y, Z in zip(link.Y, moved, strict=True)]
    return float(np.linalg.norm(np.vstack(steps)))


def transmit_power(problem: Problem, beamformers: Sequence[ArrayLike]) -> Real:
    """Tr(Fi (Σs+Σi) Fiᴴ) for each sensor."""
    parts = zip(problem.as_beamformers(beamformers), problem.sensing_covs, strict=True)
    return np.array([np.vdot(F, F @ (problem.source_cov + cov)).real for F, cov in parts])
