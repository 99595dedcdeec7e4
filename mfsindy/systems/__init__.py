"""Benchmark simulators with their true equations, sampling and noise."""

from mfsindy.systems.odes import duffing, lorenz, predator_prey, van_der_pol
from mfsindy.systems.pdes import burgers, kdv, reaction_diffusion
from mfsindy.systems.system import System

__all__ = [
    "System",
    "burgers",
    "duffing",
    "kdv",
    "lorenz",
    "predator_prey",
    "reaction_diffusion",
    "van_der_pol",
]
