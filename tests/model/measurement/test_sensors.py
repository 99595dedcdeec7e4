"""What the readings alone show of their sensor."""

import numpy as np
import pytest

from mfsindy.model.measurement.sensors import begin_with_prepared_values


@pytest.mark.parametrize(
    ("series", "prepared"),
    [
        ([[1.0, 0.8105, 0.6208, 0.5258], [0.0, 0.2011, 0.2886, 0.3013]], True),
        ([[1.0, 0.8105, 0.6208, 0.5258]], False),  # it may have been divided by its first reading
        ([[0.9987, 0.8105, 0.6208, 0.5258], [0.0, 0.2011, 0.2886, 0.3013]], False),
        ([[3, 8, 26, 76], [0, 0, 9, 17]], False),
    ],
)
def test_only_a_round_row_among_long_readings_was_prepared(series, prepared):
    assert begin_with_prepared_values(np.array(series, float)) == prepared
