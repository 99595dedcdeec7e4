"""The marginal likelihoods of the alternatives, against dense algebra."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfsindy.discovery.diagnose.linear_models import marginals


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_each_pair_of_a_base_and_a_block_is_its_normal_linear_model(seed):
    rng, n, amplitudes = np.random.default_rng(seed), 30, np.array([0.1, 2.0])
    design, response = rng.normal(size=(n, 8)), rng.normal(size=n)
    bases = [rng.normal(size=(3, width)) for width in (3, 1, 0)]
    blocks = [
        SimpleNamespace(indices=np.array(indices), mixing=rng.normal(size=(len(indices), len(indices))))
        for indices in ([0, 1], [4, 1], [2, 3, 4])
    ]
    roots = rng.normal(size=(3, 5, 5))
    found = marginals(design, response, n, bases, blocks, amplitudes, roots @ roots.mT)

    def deviance(columns):
        covariance = np.eye(n) + columns @ columns.T
        return np.linalg.slogdet(covariance)[1] + n * np.log(response @ np.linalg.solve(covariance, response))

    for b, k, a in np.ndindex(found.with_blocks.shape):
        base, block = design[:, :3] @ bases[b], blocks[k]
        mixing = amplitudes[a] * block.mixing
        columns = np.hstack([design[:, 3 + block.indices] @ mixing, base])
        assert found.of_bases[b] == pytest.approx(deviance(base))
        assert found.with_blocks[b, k, a] == pytest.approx(deviance(columns))
        covariance = np.linalg.inv(np.eye(columns.shape[1]) + columns.T @ columns)[: len(mixing)]
        mean, root = covariance @ columns.T @ response, mixing.T @ roots[b][block.indices]
        moments = np.outer(mean, mean) + covariance[:, : len(mixing)]
        assert found.mean_squares[b, k, a] == pytest.approx(np.trace(root.T @ moments @ root))
