"""Algorithm 1 of the paper: all beamformers at once by an SOCP, then G and W.

With Ji = (G Lw)ᴴ Hi in whitened coordinates, and Xi = Ji Yi, the weighted error Tr(W E) is

    ‖Lwᴴ − Σ Xi Ui‖F² + Σ ‖Xi diag(√ni)‖F² + a constant,     subject to ‖Yi‖F ≤ 1.

Keeping Xi as a variable leaves every parameter on one side of a product, so CVXPY builds the
program once per shape, and the solver sees a sparse one without Kronecker products.
"""

import functools
from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from raybeam.model.arrays import Complex, adjoint
from raybeam.model.information import Link
from raybeam.model.problem import Problem, Shape
from raybeam.solvers import conic

ATTEMPTS = (conic.CLARABEL, conic.CAUTIOUS_CLARABEL, conic.SCS)
ACCURACY = 1e-6  # of Tr(W E), which is K before the step
# L K². CVXPY's parametrised build takes memory in its square (2 GB at K = 8, L = 10). Past this
# size it is given the numbers anew at each iteration, which costs little beside the solve.
MAX_WARM = 400


def batch(problem: Problem, start: list[Complex]) -> Iterator[list[Complex]]:
    link, socp = Link(problem, start), prepare(problem.shape)
    while True:
        for i, Y in enumerate(socp.minimise(link)):
            link.set(i, Y)
        yield link.beamformers()


class Socp:
    """The program in real variables, each Yi = Qi Zi confined to the row space of Ji."""

    def __init__(self, shape: Shape) -> None:
        K, M, antennas = shape
        L, r = len(antennas), min(K, M, max(antennas))
        self.Z = cp.Variable((2 * r, L * K))  # the sensors side by side, as in R and X
        self.R = cp.Parameter((2 * K, L * 2 * r))
        self.U = cp.Parameter((L * K, 2 * K))
        self.noise_root = cp.Parameter((2 * K, L * K))
        self.target = cp.Parameter((2 * K, K))
        X = cp.Variable((2 * K, L * K))
        XU = X @ self.U
        signal = cp.vstack([XU[:K, :K] - XU[K:, K:], XU[:K, K:] + XU[K:, :K]])
        error = cp.sum_squares(self.target - signal)
        products = [
            self.R[:, 2 * r * i : 2 * r * (i + 1)] @ self.Z[:, K * i : K * (i + 1)]
            for i in range(L)
        ]
        self.program = cp.Problem(
            cp.Minimize(error + cp.sum_squares(cp.multiply(self.noise_root, X))),
            [
                cp.hstack(products) == X,
                cp.SOC(np.ones(L), cp.reshape(self.Z, (2 * r * K, L), order="F")),
            ],
        )
        self.attempts = [{**settings, "ignore_dpp": L * K * K > MAX_WARM} for settings in ATTEMPTS]
        if L * K * K <= MAX_WARM:
            conic.build(self.program, ATTEMPTS[0])

    def minimise(self, link: Link) -> list[Complex]:
        """The Yi that minimise Tr(W E), with G and W as they are at `link`."""
        V, Lw = link.weights()
        J = [adjoint(V) @ H for H in link.H]
        Q = [_row_space(Ji, self.Z.shape[0] // 2) for Ji in J]
        U, root = link.U.reshape(-1, len(Lw)), np.sqrt(link.n).ravel()
        # Setting `value` would check each array, at a twentieth of a small solve's cost.
        self.R.save_value(
            np.hstack([conic.real_form(Ji @ Qi) for Ji, Qi in zip(J, Q, strict=True)])
        )
        self.U.save_value(np.hstack([U.real, U.imag]))
        self.noise_root.save_value(np.broadcast_to(root, self.noise_root.shape))
        self.target.save_value(conic.stacked(adjoint(Lw)))

        def error(Y: list[Complex]) -> float:
            X = np.hstack([Ji @ Yi for Ji, Yi in zip(J, Y, strict=True)])
            return float(np.linalg.norm(adjoint(Lw) - X @ U) ** 2 + np.linalg.norm(X * root) ** 2)

        before, slack = error(link.Y), ACCURACY * len(Lw)

        def accept(solution: conic.Solution) -> list[Complex] | None:
            Z = np.hsplit(conic.unstacked(solution.primal_vars[self.Z.id]), len(Q))
            Y = [Qi @ Zi / max(1.0, np.linalg.norm(Zi)) for Qi, Zi in zip(Q, Z, strict=True)]
            after = error(Y)
            if solution.status != cp.OPTIMAL or not after <= min(before, solution.opt_val) + slack:
                return None
            # Near a solution the gain is below the solver's tolerance: staying keeps MI from
            # falling.
            return Y if after < before else link.Y

        return conic.checked_answer(self.program, self.attempts, accept)


def _row_space(J: Complex, width: int) -> Complex:
    """Orthonormal columns that span the rows of J, padded with zeros to `width`."""
    basis = adjoint(np.linalg.svd(J, full_matrices=False).Vh[:width])
    return np.hstack([basis, np.zeros((len(basis), width - basis.shape[1]))])


prepare = functools.lru_cache(maxsize=8)(Socp)
