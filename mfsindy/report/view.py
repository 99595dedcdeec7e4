"""Which part of a result the figures show, and how its samples are drawn."""

from functools import cached_property
from typing import Any

import numpy as np

from mfsindy.data.observations import Array, Samples, evenly_spaced_indices, grid_points
from mfsindy.postprocess.contents import ResultContents
from mfsindy.report.canvas import DATA_COLOUR, escape_dollars

_MAX_MEASURED = 6  # quantities with samples that are shown
_MAX_QUANTITIES = 8  # together with those that have none
_MAX_POINTS = 6000  # samples in one panel
_MAX_LENGTHS = 100  # length scales of time that are shown; more would be a blur


class View:
    """A part of the first run: a stretch of a series, the t-x plane of a PDE, or an x-y plane at one time."""

    def __init__(self, result: ResultContents) -> None:
        self.result, self.field, self.variables = result, result._field, result._variables
        self.run = self.field.observations.runs[0]
        quantities = self.variables.quantities
        self.measured = [name for name in quantities if name in self.run.states][:_MAX_MEASURED]
        unmeasured = [name for name in quantities if name not in self.run.states]
        self.quantities = [*self.measured, *unmeasured][:_MAX_QUANTITIES]
        self.box = self.run.box.copy()  # (2, axes) the lower and the upper corner of what is shown
        self.box[1, 0] = min(self.box[1, 0], self._last_legible_time())
        self.shown_axes = {1: [0], 2: [0, 1]}.get(len(self.variables.axes), [1, 2])
        self.is_series = len(self.shown_axes) == 1
        self.shows_time = 0 in self.shown_axes
        # If the samples span decades of time, the surrogates are in log(age + offset), and so is the axis.
        offsets = [trained.log_offset for trained in self.field.trained if trained.log_offset is not None]
        self.log_offset = min(offsets, default=None)

    @cached_property
    def nodes(self) -> list[Array]:
        """The nodes along each axis of a grid over the view. An axis that is not shown has one."""
        samples = self.samples(self.measured[0])
        middle = np.median(samples.coords, axis=0) if len(samples) else self.box.mean(0)
        count = 800 if self.is_series else 90
        return [
            np.linspace(low, high, count) if axis in self.shown_axes else middle[[axis]]
            for axis, (low, high) in enumerate(self.box.T)
        ]

    @cached_property
    def line(self) -> Array:
        """The points (points, axes) along the last shown axis, in the middle of the others."""
        first, last = self.box[:, 0]
        if step := self.result._step:
            return grid_points([np.arange(first, last + step / 2, step).clip(max=last)])
        if self.log_offset is not None:
            ages = np.geomspace(self.log_offset, self.log_offset + np.ptp(self.box), 800)
            return grid_points([first + (ages - ages[0])])
        along = self.shown_axes[-1]
        nodes = [x[[len(x) // 2]] for x in self.nodes]
        nodes[along] = np.linspace(self.box[0, along], self.box[1, along], 800 if self.is_series else 300)
        return grid_points(nodes)

    def label(self, name: str) -> str:
        """Return a column's name with its unit, if it has one."""
        unit = self.field.observations.units.get(name)
        return escape_dollars(f"{name} ({unit[:30]})" if unit else name)

    def samples(self, name: str, level: int = -1) -> Samples:
        """Return a quantity's samples in the view.

        Along an axis that is not shown, they are a grid's middle slice, or else those in the middle tenth.
        """
        if name not in self.run.states:
            return Samples(np.zeros((0, 1)), np.zeros(0))
        samples = self.field.observations.levels[level][0].states[name].within(self.box)
        for axis in range(len(self.variables.axes)):
            if axis in self.shown_axes:
                continue
            distance = np.abs(samples.coords[:, axis] - self.box[:, axis].mean())
            if len(samples) and samples.grid is not None:
                samples = samples[samples.coords[:, axis] == samples.coords[distance.argmin(), axis]]
            else:
                samples = samples[distance <= 0.05 * np.ptp(self.box[:, axis])]
        return samples

    def denoised(self, name: str, points: Array) -> Array:
        """Return a quantity's denoised values at these points."""
        return self.field.mean(name, 0, points, self.variables.no_derivative_orders)

    def residuals(self, name: str) -> Samples:
        """Return the samples in the view less the denoised values, leaving out those that are only bounds."""
        samples = self.samples(name).uncensored
        return Samples(samples.coords, samples.values - self.denoised(name, samples.coords))

    def colour_limits(self, name: str) -> tuple[float, float]:
        """Return a range for both the samples and the fit, whose extremes a few samples may miss."""
        both = self.run.states[name].values, self.denoised(name, grid_points(self.nodes)[::7])
        ends = np.array([np.quantile(values, [0.002, 0.998]) for values in both])
        return ends[:, 0].min(), ends[:, 1].max()

    def set_time_axis(self, ax: Any) -> None:
        """Label the horizontal axis as time, and make it logarithmic if the samples span decades."""
        ax.set_xlabel(self.label(self.variables.axes[0]))
        if self.log_offset is not None and 0 <= self.box[0, 0] < 100 * self.log_offset:
            ax.set_xscale("symlog", linthresh=self.log_offset)

    def draw_dots(self, ax: Any, samples: Samples, **style: Any) -> None:
        """Draw a series' samples as dots, and those that are only bounds as open triangles."""
        shown = samples[evenly_spaced_indices(len(samples), _MAX_POINTS)]
        size = np.clip(60 / np.sqrt(max(len(shown), 1)), 1.5, 7)
        style = {"ms": size, "color": DATA_COLOUR, "label": "data", **style}
        uncensored = shown.uncensored
        ax.plot(uncensored.coords[:, 0], uncensored.values, ".", **style)
        if shown.censored is None:
            return
        for side, marker, label in ((-1, "v", "below this"), (1, "^", "above this")):
            bounds = shown[shown.censored == side]
            if len(bounds):
                ax.plot(bounds.coords[:, 0], bounds.values, marker, mfc="none", **style | {"label": label})

    def draw_image(
        self, ax: Any, samples: Samples, title: str, limits: tuple[float, float], colours: str = "viridis"
    ) -> None:
        """Draw a field's values over the shown plane: as cells if they lie on a grid, and else as dots."""
        style = {"vmin": limits[0], "vmax": limits[1], "cmap": colours}
        in_plane = Samples.of(samples.coords[:, self.shown_axes], samples.values)
        grid = in_plane.grid
        if grid is not None and min(grid.shape) > 1:
            with np.errstate(invalid="ignore"):  # an empty cell has no mean
                drawn = ax.pcolormesh(
                    *grid.axes, (grid.sum_at_nodes(in_plane.values) / grid.sum_at_nodes()).T, **style
                )
        else:
            shown = in_plane[evenly_spaced_indices(len(in_plane), _MAX_POINTS)]
            size = np.clip(8000 / max(len(shown), 1), 4, 25)
            drawn = ax.scatter(*shown.coords.T, c=shown.values, s=size, lw=0, **style)
        labels = [self.label(self.variables.axes[axis]) for axis in self.shown_axes]
        ax.set(title=title, xlabel=labels[0], ylabel=labels[1])
        ax.figure.colorbar(drawn, ax=ax)

    def _last_legible_time(self) -> float:
        """Return the time of a map's 100th sample, or else of the 1000th or of `_MAX_LENGTHS`, if later."""
        times = self.run.states[self.measured[0]].coords[:, 0]
        if self.result._step:
            return times[:100][-1]
        return max(times[0] + _MAX_LENGTHS * self.field.shortest_length(0), times[:1000][-1])
