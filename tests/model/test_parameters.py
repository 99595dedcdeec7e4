"""The declaration of nonlinear parameters."""

import numpy as np
import pytest

from mfsindy.model.parameters import Parameter


@pytest.mark.parametrize(
    ("text", "start_and_bounds"),
    [
        ("K", (None, -np.inf, np.inf)),
        ("K = 2", (2, -np.inf, np.inf)),
        ("K=2:0..10", (2, 0, 10)),
        ("K:0..", (None, 0, np.inf)),
        ("K=..-1e-3", (None, -np.inf, -1e-3)),
        ("K=-1.5:-2.5..0.5", (-1.5, -2.5, 0.5)),
    ],
)
def test_a_parameter_may_have_a_start_and_either_bound(text, start_and_bounds):
    assert Parameter.parse(text) == Parameter("K", *start_and_bounds)
