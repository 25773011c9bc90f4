"""One sensor network with known channels."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from raybeam.errors import InputError
from raybeam.model.arrays import Complex, Real, as_covariance, as_matrix
from raybeam.model.whitening import whiten


class Shape(NamedTuple):
    """K, M and each sensor's Ni."""

    source_dim: int
    fc_antennas: int
    antennas: tuple[int, ...]

    @property
    def offsets(self) -> list[int]:
        """Where each sensor's antennas begin when all are laid end to end, then their total."""
        return [0, *accumulate(self.antennas)]

    @property
    def slices(self) -> list[slice]:
        return [slice(first, last) for first, last in pairwise(self.offsets)]

    @property
    def working_entries(self) -> int:
        """About how many complex numbers a compiled solver keeps for one problem."""
        K, M, antennas = self
        return sum(antennas) * (M + 50 * K) + len(antennas) * (M + K) ** 2


class Problem:
    """L sensors observe a K-dimensional source and transmit to a fusion centre with M antennas.

    channels: one M×Ni matrix per sensor.
    source_cov: K×K, positive definite.
    sensing_covs: one K×K matrix per sensor; singular or zero is allowed.
    noise_cov: the receiver noise, as a variance or an M×M positive definite matrix.
    powers: the limits on Tr(Fi (Σs+Σi) Fiᴴ), one per sensor or one number for all.

    The arrays are copied and read-only: make a new Problem to change one.
    """

    def __init__(
        self,
        channels: Sequence[ArrayLike] | np.ndarray,
        source_cov: ArrayLike,
        sensing_covs: Sequence[ArrayLike] | np.ndarray,
        noise_cov: ArrayLike,
        powers: ArrayLike,
    ) -> None:
        matrices = _channels(channels)
        M, L = len(matrices[0]), len(matrices)
        self.source_cov = as_covariance(source_cov, "source_cov", None, definite=True)
        K = len(self.source_cov)
        self.sensing_covs = tuple(
            as_covariance(cov, f"sensing_covs[{i}] (sensor {i})", K, definite=False)
            for i, cov in enumerate(_per_sensor(sensing_covs, "sensing_covs", L))
        )
        self.noise_cov = as_covariance(noise_cov, "noise_cov", M, definite=True)
        self.powers = _powers(powers, L)
        self.shape = Shape(K, M, tuple(H.shape[1] for H in matrices))
        self.joint_channel: Complex = np.hstack(matrices)
        self.whitening = whiten(
            self.source_cov, np.array(self.sensing_covs), self.noise_cov, self.powers
        )
        for array in (self.joint_channel, self.source_cov, self.noise_cov, self.powers):
            array.flags.writeable = False
        for array in self.sensing_covs:
            array.flags.writeable = False
        self.channels = tuple(self.joint_channel[:, part] for part in self.shape.slices)

    @property
    def source_dim(self) -> int:
        return self.shape.source_dim

    @property
    def fc_antennas(self) -> int:
        return self.shape.fc_antennas

    @property
    def antennas(self) -> tuple[int, ...]:
        return self.shape.antennas

    @property
    def sensors(self) -> int:
        return len(self.channels)

    def as_beamformers(self, beamformers: Any, name: str = "beamformers") -> list[Complex]:
        """Copies of `beamformers`, checked to be one finite Ni×K matrix per sensor."""
        return [
            as_matrix(F, f"{name}[{i}] (sensor {i})", (self.antennas[i], self.source_dim))
            for i, F in enumerate(_per_sensor(beamformers, name, self.sensors))
        ]

    def __repr__(self) -> str:
        return f"Problem(K={self.source_dim}, M={self.fc_antennas}, antennas={self.antennas})"


def _per_sensor(values: Any, name: str, sensors: int | None) -> list[Any]:
    try:
        entries = list(values)
    except TypeError:
        found = type(values).__name__
        raise InputError(f"{name} is a {found}. Give a list with one matrix per sensor.") from None
    if not entries:
        raise InputError(f"{name} is empty. Give one matrix per sensor.")
    if sensors not in (None, len(entries)):
        raise InputError(
            f"{name} has {len(entries)} entries, but there are {sensors} sensors. "
            "Give one matrix per sensor."
        )
    return entries


def _channels(channels: Any) -> list[Complex]:
    matrices = [
        as_matrix(H, f"channels[{i}] (sensor {i})")
        for i, H in enumerate(_per_sensor(channels, "channels", None))
    ]
    for i, H in enumerate(matrices):
        if len(H) != len(matrices[0]):
            raise InputError(
                f"channels[{i}] (sensor {i}) has {len(H)} rows, but channels[0] has "
                f"{len(matrices[0])}. Give each as M×Ni: one row per fusion-centre antenna."
            )
    return matrices


def _powers(powers: Any, sensors: int) -> Real:
    values = np.array(powers, dtype=object)
    if values.shape not in ((), (sensors,)):
        raise InputError(
            f"powers has shape {values.shape}, but there are {sensors} sensors. "
            "Give one number, or one per sensor."
        )
    values = np.broadcast_to(values, sensors)
    for i, power in enumerate(values):
        if not isinstance(power, int | float | np.integer | np.floating) or not 0 <= power < np.inf:
            raise InputError(f"powers[{i}] (sensor {i}) is {power!r}. Give a finite number ≥ 0.")
    return values.astype(np.float64)
