"""The errors of a law against the true one."""

import pytest

from mfsindy.discovery.metrics import compare


def test_metrics_reproduce_a_row_of_the_paper():
    """u_t = 0.44 u_xx - 0.978 u u_x + 0.231 u_xx² is printed with 12.06%, 21.44% and 0.67."""
    found, truth = {"u_xx": 0.44, "u*u_x": -0.978, "u_xx**2": 0.231}, {"u_xx": 0.5, "u*u_x": -1}
    assert compare(found, truth) == pytest.approx({"e_inf": 0.1206, "e_2": 0.2144, "tpr": 0.67}, rel=0.01)
