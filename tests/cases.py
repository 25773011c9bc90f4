"""The reference cases, and seeded random problems."""

import json
from pathlib import Path

import numpy as np
import pytest

from raybeam.model.problem import Problem


def _decode(value):
    return np.array(value["re"]) + 1j * np.array(value["im"]) if "re" in value else value


CASES = json.loads(
    (Path(__file__).parent / "data" / "reference-cases.json").read_text(), object_hook=_decode
)


def problem_of(case):
    keys = ("channels", "source_cov", "sensing_covs", "noise_cov", "powers")
    return Problem(**{key: case[key] for key in keys})


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def covariance(rng, size, rank):
    root = gaussian(rng, size, rank)
    return root @ root.conj().T / max(rank, 1)


def paper_problem(rng, snr_db, K=4, M=4, antennas=(5,) * 5, sensing_db=9, powers=2):
    """The paper's homogeneous network, unless told otherwise."""
    source = 0.5 ** abs(np.subtract.outer(np.arange(K), np.arange(K)))
    sensing = [source * 10 ** (-db / 10) for db in np.broadcast_to(sensing_db, len(antennas))]
    channels = [gaussian(rng, M, N) for N in antennas]
    return Problem(channels, source, sensing, 10 ** (-snr_db / 10), powers)


def random_shape(rng):
    K, M, L = rng.integers(1, 6, 3)
    return K, M, rng.integers(1, 6, L)


def awkward_problem(rng, snr_db, shape=None):
    """Unrelated covariances, singular sensing noise, and rank-deficient or dead channels."""
    K, M, antennas = shape or random_shape(rng)
    ranks = [rng.integers(0, min(M, N) + 1) if rng.random() < 0.2 else None for N in antennas]
    channels = [
        gaussian(rng, M, N) if r is None else gaussian(rng, M, r) @ gaussian(rng, r, N)
        for N, r in zip(antennas, ranks, strict=True)
    ]
    sensing = [
        covariance(rng, K, rng.integers(0, K + 1) if rng.random() < 0.3 else K + 2)
        * 10 ** rng.uniform(-2, 0.5)
        for _ in antennas
    ]
    noise = covariance(rng, M, M + 2) if rng.random() < 0.5 else np.eye(M)
    powers = 10 ** rng.uniform(-0.5, 1, len(antennas))
    return Problem(
        channels, covariance(rng, K, K + 2), sensing, noise / 10 ** (snr_db / 10), powers
    )


def random_start(rng, problem):
    start = [gaussian(rng, N, problem.source_dim) for N in problem.antennas]
    used = powers_of(problem, start)
    return [F * np.sqrt(P / u) for F, P, u in zip(start, problem.powers, used, strict=True)]


def powers_of(problem, beamformers):
    covs = [problem.source_cov + S for S in problem.sensing_covs]
    return np.array(
        [np.trace(F @ C @ F.conj().T).real for F, C in zip(beamformers, covs, strict=True)]
    )


each_case = pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
