"""Benchmark simulators with their true equations, sampling and noise."""

from mfsindy.systems.base import System
from mfsindy.systems.odes import lorenz, van_der_pol
from mfsindy.systems.pdes import burgers, kdv, reaction_diffusion

__all__ = ["System", "burgers", "kdv", "lorenz", "reaction_diffusion", "van_der_pol"]
