"""All that the search and the verdict see of a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mfsindy.data.observations import Array, Run
from mfsindy.likelihood.calibration import Calibration, LowerLevel
from mfsindy.likelihood.conditions import SetUp
from mfsindy.likelihood.estimate import DRAWS, Estimate
from mfsindy.likelihood.quadratic import Quadratic, Support
from mfsindy.model.candidates.centring import Origin
from mfsindy.model.candidates.library import Library
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.model.parameters import Slots
from mfsindy.model.prior import Prior
from mfsindy.tuning import NEAR_TIE, PROBE

HOPELESS = 40.0  # to save time, a law that seems this far behind is not fitted to the end


class Breakdown(ArithmeticError):
    """The joint fit's linear algebra has failed."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, the candidates, and the surrogates' view of the states, from which every fit starts."""

    origin: Origin
    levels: Sequence[Sequence[Run]]  # whose samples enter the fit; the top level first
    mean: Callable[[int, Array], Array]  # run, points -> the surrogates' values (n, quantities)
    lengths: Array  # (axes,)
    shift: Array  # (quantities,); fits work on (value - shift)/scale
    scale: Array  # (quantities,)
    noise: Array  # (levels, quantities) deviations, over scale
    rate_deviation: Array  # (states,) the surrogates' typical error in the left-hand side
    kinds: frozenset[str] | None = None  # of noise, where the user has stated them
    held: frozenset[str] = frozenset()  # the inputs that the user has stated to be
    likely: Array | bool = False  # (equations, terms) those that the laws of lower levels have
    lower: Sequence[LowerLevel] = ()  # whose samples may be pooled with the top level's
    set_ups: Mapping[int, SetUp] = field(default_factory=dict)  # to which runs may be tied
    units: Mapping[str, Calibration] = field(default_factory=dict)  # by which those have been converted
    sharing: Sharing = Sharing()
    step: float = 0.0  # of a map
    numbers: Array | None = None  # that go with the mean, where they are not the parameters' starts
    weak: bool = False  # whether a field is fitted in weak form

    @property
    def library(self) -> Library:
        return self.origin.library

    @property
    def runs(self) -> Sequence[Run]:
        return self.levels[0]

    @cached_property
    def slots(self) -> Slots:
        return Slots(self.library.parameters, len(self.runs))

    @property
    def is_measured(self) -> bool:
        """Whether every state is."""
        return self.runs[0].states.keys() >= set(self.library.variables.states)

    def name(self, run: int) -> str:
        return f"run {self.runs[run].label or run}"

    def place(self, run: int, box: Array) -> str:
        axes = zip(self.library.variables.axes, box.T)
        ranges = ", ".join(f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in axes)
        return f"the patch of {self.name(run)} with {ranges}"

    def box(self, run: int) -> Array:
        """(2, axes): that of the samples, back to the start of a set-up and out to its ends."""
        box = self.runs[run].box.copy()
        if run in self.set_ups:
            low, high = self.set_ups[run].box
            box[0], box[1, 1:] = np.minimum(box[0], low), np.maximum(box[1], high)[1:]
        return box

    def with_levels(self, lower: Sequence[LowerLevel]) -> Self:
        """With the calibrated samples of these levels below the top one."""
        states = self.library.variables.quantities
        noise = np.reshape([[level.deviation(s) for s in states] for level in lower], (-1, len(states)))
        levels = [self.runs, *(level.calibrated() for level in lower)]
        return replace(self, levels=levels, noise=np.vstack([self.noise[:1], noise / self.scale]))


@dataclass(frozen=True, eq=False)
class Fit:
    support: Support
    coefficients: Array  # (rows, terms), the fixed ones included
    latent: Any  # the back end's own unknowns: the states between the samples, and the noise
    deviance: float = np.inf  # -2 log of the likelihood, up to a constant and before the terms' charges
    converged: bool = False
    kinds: frozenset[str] = frozenset()  # of noise, besides white
    numbers: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)  # see Slots

    @property
    def values(self) -> Array:
        """The flattened coefficients, and then the numbers."""
        return np.concatenate([self.coefficients.ravel(), self.numbers])

    def with_values(self, values: Array) -> Self:
        coefficients, numbers = np.split(values, [self.coefficients.size])
        return replace(self, coefficients=coefficients.reshape(self.coefficients.shape), numbers=numbers)

    def unknowns(self, problem: Problem) -> Array:
        """Which of the values are fitted: the support, and the numbers of its terms."""
        slots = problem.slots.of(problem.library.used(self.support)) if len(self.numbers) else np.zeros(0)
        return np.concatenate([self.support, self.coefficients.size + slots]).astype(int)


@dataclass(frozen=True)
class TermSizes:
    """The terms and the left-hand sides as functions on the fitted states."""

    root: Array  # (terms, terms), whose columns have the terms' mean products
    rates: Array  # (rows,) root mean squares


@dataclass(frozen=True)
class Remainder:
    """What a law leaves, beyond white noise."""

    shares: Array  # (equations,) of each rate
    pattern: float = 0.0  # the share that is clearly not random, in the worst equation
    excess_noise: float = 0.0  # the residuals over the noise that the surrogates saw, if clearly more
    wander: float = 0.0  # the largest share of a state's variance that slow or process noise accounts for
    random: bool = False  # whether the noise model accounts for it, however large it is
    used: float = 0.0  # the share of a few samples that a field uses up, and that cannot test its law
    unseen_noise: bool = False  # whether it rests on noise that the samples alone do not show


@dataclass(frozen=True)
class Disagreement:
    """Part of the data that wants other coefficients than the rest."""

    place: str
    share: float  # of a rate, by which it differs from the law

    @staticmethod
    def is_clear(gain: float, coefficients: int) -> bool:
        """Whether a part that gains this deviance with so many coefficients of its own has more than luck."""
        return gain > PROBE + NEAR_TIE * coefficients


Search = Callable[["Likelihood", Sequence[Fit]], tuple["Likelihood", list[Fit]]]
"""Searches on from the fits. It gives the likelihood that it ended with, and the leading fits, best first."""


class Likelihood(ABC):
    """Of any law in a library, on one mesh. Deviances of different instances cannot be compared."""

    @property
    @abstractmethod
    def problem(self) -> Problem: ...

    @property
    def library(self) -> Library:
        return self.problem.library

    @classmethod
    @abstractmethod
    def opened(
        cls, problem: Problem, laws: Sequence[Array], rng: np.random.Generator
    ) -> tuple["Likelihood", list[Fit]]:
        """A first likelihood, with rough fits of some of the laws, the best first."""

    @classmethod
    @abstractmethod
    def objective(cls, problem: Problem, coefficients: Array) -> float:
        """The deviance for each sample with a BIC's charge, which compares kernels, methods and settings."""

    @property
    @abstractmethod
    def prior(self) -> Prior: ...

    @property
    @abstractmethod
    def effort(self) -> int:
        """How many kinds of start its speed allows: 1 is STWLS alone, 2 adds dense laws, and 3 detours.

        At 4, for a field with few samples, single terms are tried too.
        """

    @abstractmethod
    def start(self, coefficients: Array, like: Fit) -> Fit:
        """A rough fit of a law that may be far from any so far, of which `like` is the best."""

    @abstractmethod
    def fit(self, start: Fit, *, steps: int = 12, hopeless: float = np.inf) -> Fit:
        """The likeliest coefficients of the start's terms. It gives up above a `hopeless` deviance."""

    @abstractmethod
    def _quadratic(self, fit: Fit, chosen: Array, following: Array) -> Quadratic:
        """With these parameters refitted."""

    def quadratic(self, fit: Fit, chosen: Array) -> Quadratic:
        """The deviance near a fit, in the fitted part of all coefficients, of which the chosen may vary.

        The law's numbers follow them.
        """
        return self._quadratic(fit, chosen, self.library.used(fit.support))

    def rigid_quadratic(self, fit: Fit, chosen: Array) -> Quadratic:
        """The same with the numbers of candidate terms held, to tell what dropping those costs."""
        return self._quadratic(fit, chosen, self.library.used(()))

    @abstractmethod
    def covariance(self, fit: Fit) -> Array:
        """Of the fit's unknowns."""

    @abstractmethod
    def term_sizes(self, fit: Fit) -> TermSizes: ...

    @abstractmethod
    def unresolved(self, fit: Fit, shares: Array, *, fitted: bool) -> Array:
        """(equations, terms): which terms are too small to tell from errors of the mesh or the instrument.

        `shares` are their own parts of the rate. Unless `fitted`, only the coefficients of the fit are known.
        """

    @abstractmethod
    def refined(self, fits: Sequence[Fit], search: Search) -> tuple["Likelihood", list[Fit]]:
        """The final likelihood, which suits the best law, with the search repeated as it changes."""

    @abstractmethod
    def remainder(self, fit: Fit) -> Remainder: ...

    @abstractmethod
    def disagreements(self, fit: Fit) -> list[Disagreement]: ...

    @abstractmethod
    def estimate(
        self,
        fit: Fit,
        rng: np.random.Generator,
        *,
        trusted: bool,
        rivals: Sequence[Fit] = (),
        draws: int = DRAWS,
    ) -> Estimate:
        """`trusted` says that the law fits, so that assumptions may be tested against it."""

    @property
    def sharing(self) -> Sharing:
        return self.problem.sharing

    @classmethod
    def kinds_of_ends(cls, problem: Problem) -> list[str]:
        """For a tie to the problem's set-ups, the most usual first."""
        return ["free"]

    def under(self, sharing: Sharing, fit: Fit) -> tuple["Likelihood", Fit] | None:
        """Under another hypothesis about the lower level, if it can be had, with the same terms refitted."""
        return None

    @property
    def is_whole(self) -> bool:
        """Whether `evidence` is of all the samples, so that it can be compared with another instance's."""
        return True

    def evidence(self, fit: Fit) -> float:
        """The deviance of the top level's samples given the lower ones, which compares hypotheses."""
        return fit.deviance

    def scatter(self, handicap: float) -> float:
        """Two deviations of what a fit with this handicap gains by following the noise."""
        return 2 * float(np.sqrt(2 * handicap))

    def with_best_noise(self, fit: Fit) -> Fit:
        """With the kinds of noise that suit this law; the same object if it has them."""
        return fit

    def with_other_noise(self, fit: Fit) -> list[Fit]:
        """Starts without those kinds of its noise that could have swallowed a missing term."""
        return []

    def is_short(self, fit: Fit) -> bool:
        """Whether a series has so few samples for this law that what it misses would pass for noise."""
        return False

    def restricted(self, fit: Fit) -> Fit:
        """At a noise that allows for the samples that the coefficients use up, if its own does not."""
        return fit

    def around(self, fit: Fit) -> "Likelihood":
        """With the charges for a search near this fit."""
        return self

    def mischarges(self, fit: Fit) -> bool:
        """Whether `around` this fit the charges would be far from the present ones."""
        return False

    def handicap(self, fit: Fit) -> float:
        """What the deviance leaves out, and has to be added when laws of different `order` are compared."""
        return 0.0

    def order(self, fit: Fit) -> Hashable:
        return None

    def stand_in(self, best: Fit, start: Fit, worth: float) -> tuple[float, Fit] | None:
        """A law with look-alikes for a term of this worth, and its lag in deviance, if it comes close.

        This is for back ends whose quadratic cannot see that far.
        """
        return None
