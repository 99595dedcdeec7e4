import numpy as np
import pytest

from mfsindy.data.angles import unwrap_angles
from mfsindy.data.observations import Observations, Run, Samples


@pytest.mark.parametrize("step", [0.4, 3.0, 30.0], ids=["radians", "many radians", "degrees"])
def test_a_stated_angle_that_was_never_wrapped_keeps_its_values(step):
    t = np.arange(300.0)
    observations = Observations(("t",), ("a",), ((Run({"a": Samples.of(t, step * t)}),),))
    assert np.array_equal(unwrap_angles(observations, ["a"])[0].runs[0].states["a"].values, step * t)
