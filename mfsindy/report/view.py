"""Which part of a result the figures show, and how its samples are drawn."""

from functools import cached_property
from typing import Any

import numpy as np

from mfsindy.data.observations import Array, Samples, grid_points, spread
from mfsindy.postprocess.contents import ResultContents
from mfsindy.report.canvas import DATA, plain

_MOST_STATES = 6
_MOST_POINTS = 6000
_MOST_LENGTHS = 100  # of time shown; more would be a blur


class View:
    """What is shown: a stretch of an ODE, the t-x plane of a PDE, or else one x-y plane at one time."""

    def __init__(self, result: ResultContents) -> None:
        self.result, self.field, self.variables = result, result._field, result._variables
        self.run, quantities = self.field.observations.runs[0], self.variables.quantities
        self.states = [name for name in quantities if name in self.run.states][:_MOST_STATES]  # with samples
        self.shown = [*self.states, *(name for name in quantities if name not in self.run.states)][
            : _MOST_STATES + 2
        ]
        self.box = self.run.box.copy()
        times = self.run.states[self.states[0]].coords[:, 0]
        legible = max(times[0] + _MOST_LENGTHS * self.field.shortest_length(0), times[:1000][-1])
        self.box[1, 0] = min(self.box[1, 0], times[:100][-1] if result._step else legible)
        self.plane = {1: [0], 2: [0, 1]}.get(len(self.variables.axes), [1, 2])
        self.is_ode = len(self.plane) == 1
        offsets = [t.log_offset for t in self.field.trained if t.log_offset is not None]
        self.log_offset = min(offsets, default=None)  # if the samples span decades of time

    def time_axis(self, ax: Any) -> None:
        ax.set_xlabel(self.label(self.variables.axes[0]))
        if self.log_offset is not None and 0 <= self.box[0, 0] < 100 * self.log_offset:
            ax.set_xscale("symlog", linthresh=self.log_offset)

    def label(self, name: str) -> str:
        unit = self.field.observations.units.get(name)
        return plain(f"{name} ({unit[:30]})" if unit else name)

    def samples(self, state: str, level: int = -1) -> Samples:
        if state not in self.run.states:
            return Samples(np.zeros((0, 1)), np.zeros(0))
        found = self.field.observations.levels[level][0].states[state].within(self.box)
        for a in set(range(len(self.variables.axes))) - set(self.plane):
            distance = np.abs(found.coords[:, a] - self.box[:, a].mean())
            if len(found) and found.grid is not None:
                found = found[found.coords[:, a] == found.coords[distance.argmin(), a]]
            else:
                found = found[distance <= 0.05 * np.ptp(self.box[:, a])]
        return found

    @cached_property
    def nodes(self) -> list[Array]:
        own, n = self.samples(self.states[0]), 800 if self.is_ode else 90
        middle = np.median(own.coords, axis=0) if len(own) else self.box.mean(0)
        return [
            np.linspace(ends[0], ends[1], n) if a in self.plane else middle[[a]]
            for a, ends in enumerate(self.box.T)
        ]

    @cached_property
    def line(self) -> Array:
        """Points along the last shown axis, in the middle of the others."""
        along = self.plane[-1]
        nodes = [n[[len(n) // 2]] for n in self.nodes]
        nodes[along] = np.linspace(self.box[0, along], self.box[1, along], 800 if self.is_ode else 300)
        if step := self.result._step:
            nodes = [np.arange(self.box[0, 0], self.box[1, 0] + step / 2, step).clip(max=self.box[1, 0])]
        elif self.log_offset is not None:
            ages = np.geomspace(self.log_offset, self.log_offset + np.ptp(self.box), 800)
            nodes = [self.box[0, 0] + (ages - ages[0])]
        return grid_points(nodes)

    def mean(self, state: str, points: Array) -> Array:
        return self.field(state, 0, points, self.variables.value, spread=False)[0]

    def dots(self, ax: Any, samples: Samples, **style: Any) -> None:
        shown = samples[spread(len(samples), _MOST_POINTS)]
        size = np.clip(60 / np.sqrt(max(len(shown), 1)), 1.5, 7)
        style, measured = {"ms": size, "color": DATA, "label": "data", **style}, shown.uncensored
        ax.plot(measured.coords[:, 0], measured.values, ".", **style)
        for side, marker, label in ((-1, "v", "below this"), (1, "^", "above this")):
            if shown.censored is not None and len(own := shown[shown.censored == side]):
                ax.plot(own.coords[:, 0], own.values, marker, mfc="none", **style | {"label": label})

    def image(
        self, ax: Any, samples: Samples, title: str, limits: tuple[float, float], colours: str = "viridis"
    ) -> None:
        style = {"vmin": limits[0], "vmax": limits[1], "cmap": colours}
        flat = Samples.of(samples.coords[:, self.plane], samples.values)
        if (grid := flat.grid) is not None and min(grid.shape) > 1:
            with np.errstate(invalid="ignore"):
                drawn = ax.pcolormesh(*grid.axes, (grid.total(flat.values) / grid.total()).T, **style)
        else:
            flat = flat[spread(len(flat), _MOST_POINTS)]
            drawn = ax.scatter(
                *flat.coords.T, c=flat.values, s=np.clip(8000 / max(len(flat), 1), 4, 25), lw=0, **style
            )
        names = [self.label(self.variables.axes[a]) for a in self.plane]
        ax.set(title=title, xlabel=names[0], ylabel=names[1])
        ax.figure.colorbar(drawn, ax=ax)

    def limits(self, state: str) -> tuple[float, float]:
        """A few samples may miss the extremes of the fitted field."""
        values = self.run.states[state].values, self.mean(state, grid_points(self.nodes)[::7])
        ends = np.array([np.quantile(own, [0.002, 0.998]) for own in values])
        return ends[:, 0].min(), ends[:, 1].max()

    def residuals(self, state: str) -> Samples:
        own = self.samples(state).uncensored
        return Samples(own.coords, own.values - self.mean(state, own.coords))
