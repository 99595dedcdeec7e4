import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfsindy.likelihood.estimate import split_draws


@settings(max_examples=10)
@given(st.integers(0, 4), st.integers(1, 30))
def test_the_draws_mean_products_are_the_covariance(k, count):
    root = np.random.default_rng(k).standard_normal((k, k + 1))
    steps, noise = split_draws(root, count)
    assert np.allclose(steps @ steps.T / len(noise), root @ root.T)
    assert (np.mean(noise**2), np.abs(steps * noise).sum()) == pytest.approx((1, 0))
