"""Streamed patches against patches in memory."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import heat_modes
from likelihood.spline.examples import fitted_on_a_mesh

from mfsindy.likelihood.spline.streaming import stream


def test_a_streamed_patch_gives_the_information_that_it_would_in_memory():
    objective, fit = fitted_on_a_mesh(heat_modes, {"u_xx": 0.1}, cells=24, penalty_weight=30, noise=0.01)
    (patch,) = objective.patches
    streamed = stream(objective, fit, [patch.mesh.region], np.random.default_rng(0))
    with_streamed = replace(objective, streamed=streamed.cost).covariance_root(fit)
    in_memory = replace(objective, patches=[patch, patch]).covariance_root(
        replace(fit, latent=[*fit.fields] * 2)
    )
    assert with_streamed**2 == pytest.approx(in_memory**2, rel=0.01)
    assert [comparison.test.is_significant for comparison in streamed.comparisons] == [False]
    assert streamed.pieces[0].box == pytest.approx(patch.mesh.region.box)
