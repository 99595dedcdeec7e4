"""A small tile in time and one space axis, and a smooth field on it."""

import numpy as np

from mfsindy.likelihood.weak.axis import Axis
from mfsindy.likelihood.weak.tiles import Tile
from mfsindy.model.terms.variables import Variables

LINE = Variables(("t", "x"), ("u",))


def tile_of(values):
    axes = [Axis(np.linspace(0, 1, n), order, n // 2 - 1) for n, order in zip(values.shape, (1, 2))]
    return Tile(0, axes, values[None], np.zeros((1, *values.shape), bool), [1.0])


def wave(shape):
    times, places = np.ix_(*(np.linspace(0, 1, n) for n in shape))
    return 1 + np.sin(3 * places - 2 * times)
