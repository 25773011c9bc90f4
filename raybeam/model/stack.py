"""Many problems of one shape, as arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from raybeam.model.arrays import Complex
from raybeam.model.problem import Problem, Shape
from raybeam.model.whitening import Whitening


@dataclass(frozen=True)
class Stack:
    """B problems. The sensors' antennas lie end to end: beamformers for it are B×ΣNi×K."""

    shape: Shape
    channels: Complex  # B×M×ΣNi
    whitening: Whitening  # with a leading axis of B, or of 1 when all share it
    template: Callable[[int], Problem]  # a problem with the covariances and powers of entry b

    @classmethod
    def of(cls, problems: Sequence[Problem]) -> "Stack":
        fields = zip(*(problem.whitening for problem in problems), strict=True)
        return cls(
            problems[0].shape,
            np.array([problem.joint_channel for problem in problems]),
            Whitening(*(np.array(field) for field in fields)),
            problems.__getitem__,
        )

    @classmethod
    def like(cls, template: Problem, channels: Complex) -> "Stack":
        """`template` with each of `channels` (B×M×ΣNi) in place of its own."""
        return cls(template.shape, channels, cls.of([template]).whitening, lambda _: template)

    def __len__(self) -> int:
        return len(self.channels)

    def problem(self, index: int) -> Problem:
        """A fresh copy of one entry, which shares no memory with the stack."""
        like = self.template(index)
        channels = [self.channels[index, :, part] for part in self.shape.slices]
        return Problem(channels, like.source_cov, like.sensing_covs, like.noise_cov, like.powers)

    def whitened_channels(self) -> Complex:
        """√Pi Σ0^(-1/2) Hi, side by side: B×M×ΣNi."""
        amplitudes = np.repeat(np.sqrt(self.whitening.powers), self.shape.antennas, axis=1)
        return self.whitening.receive @ self.channels * amplitudes[:, None, :]
