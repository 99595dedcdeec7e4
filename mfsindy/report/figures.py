"""The figures of the report and of Weights & Biases. Most show the part of the first run in a `View`.

Each function that makes one returns it with its caption. A *series* is the data of an ODE or a map, and a
*field* is that of a PDE.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from sympy import Symbol

from mfsindy.data.observations import Array, Samples, grid_points
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.describe import varying_text
from mfsindy.postprocess.simulate.request import Request
from mfsindy.postprocess.simulate.simulation import Simulation, simulate
from mfsindy.progress import track
from mfsindy.report import uncertainty_figures
from mfsindy.report.canvas import (
    DATA_COLOUR,
    FIT_COLOUR,
    LAW_COLOUR,
    add_legend,
    as_png,
    draw_band,
    escape_dollars,
    new_panels,
)
from mfsindy.report.view import View

# A simulation that needs more steps than these is not drawn.
_MAX_SERIES_STEPS, _MAX_FIELD_STEPS = 16_000, 4000
_BOUNDARY_CAPTIONS = {"periodic": ", on a periodic domain.", "data": ", with boundary values from the data."}


@dataclass(frozen=True)
class Picture:
    """A rendered figure with its texts."""

    name: str
    title: str
    caption: str
    png: bytes | None  # None if it could not be drawn; the caption then says why


def draw(result: ResultContents) -> list[Picture]:
    """Return all pictures that apply to a result, in the order of the report."""
    view = View(result)
    pictures = []
    for name, title, make in track(list(_applicable_figures(view)), "Figures"):
        try:
            figure, caption = make(view)
            pictures.append(Picture(name, title, caption, as_png(figure)))
        except (ValueError, ArithmeticError) as error:  # one figure must not cost the user the report
            pictures.append(Picture(name, title, f"Not drawn. {error}", None))
    return pictures


def _applicable_figures(view: View) -> Iterator[tuple[str, str, Callable[[View], tuple[Figure, str]]]]:
    """Yield each figure's name, its title, and the function that makes it."""
    if view.result.profiles:
        yield "profile", "Varying coefficient", _varying_coefficient
    yield "fit", "Data against fit", _series_fit if view.is_series else _field_fit
    if view.variables.discrete:
        yield "derivatives", "Steps", _return_map
    else:
        yield "derivatives", "Derivatives", _derivatives
    yield "residuals", "Residuals", _residuals
    if view.result.discrepancies:
        yield "discrepancy", "What the law may lack", uncertainty_figures.discrepancies
    if view.result.parameter_profiles:
        yield "likelihoods", "Profile likelihoods", uncertainty_figures.profile_likelihoods
    if len(view.variables.axes) < 4:
        yield "simulation", "Simulation against data", _simulation
    if len(view.field.observations.levels) > 1:
        yield "levels", "Fidelity levels", _fidelity_levels
    yield "training", "Training curves", _training_curves


def _varying_coefficient(view: View) -> tuple[Figure, str]:
    """Plot a varying coefficient along a line with its band, or in a plane beside its standard error."""
    (record,) = view.result.profiles
    labels = [view.label(axis) for axis in record["positions"]]
    nodes = [np.array(positions) for positions in record["positions"].values()]
    values, errors = np.array(record["values"]), np.array(record["std_errors"])
    name = escape_dollars(varying_text.coefficient_name(record))
    caption = varying_text.describe_range(record)
    if len(nodes) == 1:
        figure, axes = new_panels(1, height=2.8)
        draw_band(axes[0, 0], nodes[0], values, errors, FIT_COLOUR, "fit")
        axes[0, 0].set(xlabel=labels[0], ylabel=name)
        return figure, f"{caption} The band is of 95%."
    figure, axes = new_panels(1, 2, 3.2)
    for ax, array, title in zip(axes[0], (values, errors), (name, "its standard error")):
        planes = array.reshape(*array.shape[:2], -1)
        figure.colorbar(ax.pcolormesh(*nodes[:2], planes[..., planes.shape[2] // 2].T), ax=ax)
        ax.set(title=title, xlabel=labels[0], ylabel=labels[1])
    if len(nodes) > 2:
        caption += " The middle plane is shown."
    return figure, caption


def _series_fit(view: View) -> tuple[Figure, str]:
    """Plot each quantity's samples and outliers, and its denoised curve with a band."""
    figure, axes = new_panels(len(view.quantities), height=1.9, sharex=True)
    top_level = len(view.field.observations.levels) - 1
    for ax, name in zip(axes[:, 0], view.quantities):
        view.draw_dots(ax, view.samples(name))
        draw_band(ax, view.line[:, 0], *view.field(name, 0, view.line, (0,)), FIT_COLOUR, "fit, 95% band")
        for outlier in view.result.outliers:
            time = outlier["coordinates"][0]
            is_of_panel = (outlier["level"], outlier["state"], outlier["run"]) == (top_level, name, 0)
            if is_of_panel and time <= view.box[1, 0]:
                ax.plot(time, outlier["value"], "x", color=LAW_COLOUR)
        ax.set_ylabel(view.label(name))
    view.set_time_axis(axes[-1, 0])
    add_legend(figure, axes[-1, 0])
    caption = "The samples and the denoised states."
    if view.result.outliers:
        caption += " Crosses are outliers."
    if view.quantities != view.measured:
        caption += " Those without samples follow from the law."
    return figure, caption


def _field_fit(view: View) -> tuple[Figure, str]:
    """Plot each state's samples beside its denoised field."""
    figure, axes = new_panels(len(view.measured), 2, 3.2)
    points = grid_points(view.nodes)
    for (data_ax, fit_ax), name in zip(axes, view.measured):
        label, limits = view.label(name), view.colour_limits(name)
        view.draw_image(data_ax, view.samples(name), f"{label}: data", limits)
        view.draw_image(fit_ax, Samples(points, view.denoised(name, points)), f"{label}: fit", limits)
    ending = "." if view.shows_time else ", in one plane at the middle time."
    return figure, f"The samples and the denoised field{ending}"


def _right_hand_sides(view: View) -> list[tuple[str, str, Array]]:
    """Return each state with its left-hand side's name, and the law's value on the denoised line."""
    variables, law, points = view.variables, view.result._law_of_run(0), view.line
    values = dict(zip(map(Symbol, variables.axes), points.T))
    values |= {Symbol(name): view.field.recorded_input(view.run, name)(points) for name in law.inputs}
    for symbol, (state, orders) in law.state_derivatives.items():
        values[symbol] = view.field.mean(variables.states[state], 0, points, orders)
    return list(zip(variables.states, variables.lhs, law.rates(values)))[: len(view.quantities)]


def _return_map(view: View) -> tuple[Figure, str]:
    """Plot each state of a map against its value one step earlier, for the samples and for the law."""
    sides = _right_hand_sides(view)
    figure, axes = new_panels(1, len(sides), 3.0)
    for ax, (state, lhs, predicted) in zip(axes[0], sides):
        samples = view.samples(state)
        has_next = np.flatnonzero(np.diff(samples.coords[:, 0]) < 1.5 * view.result._step)
        ax.plot(samples.values[has_next], samples.values[has_next + 1], ".", color=DATA_COLOUR, label="data")
        ax.plot(
            view.denoised(state, view.line), predicted, ".", ms=3, color=LAW_COLOUR, label="right-hand side"
        )
        ax.set(xlabel=view.label(state), ylabel=lhs)
    add_legend(figure, axes[0, -1])
    return figure, "Each sample against the one before it, and what the law makes of the denoised states."


def _derivatives(view: View) -> tuple[Figure, str]:
    """Plot each left-hand side along the view's line, from the surrogate and the joint fit, with the law."""
    variables, points, along = view.variables, view.line, view.shown_axes[-1]
    sides = _right_hand_sides(view)
    figure, axes = new_panels(len(sides), height=1.9 if len(sides) > 1 else 2.8, sharex=True)
    x = points[:, along]
    for ax, (state, lhs, predicted) in zip(axes[:, 0], sides):
        if state in view.run.states:
            mean, deviation = view.field.from_surrogate(state, 0, points, variables.rate_orders)
            draw_band(ax, x, mean, deviation, DATA_COLOUR, "surrogate")
        if view.field.pieces:
            draw_band(ax, x, *view.field(state, 0, points, variables.rate_orders), FIT_COLOUR, "joint fit")
        ax.plot(x, predicted, "--", color=LAW_COLOUR, lw=1.2, label="right-hand side")
        ax.set_ylabel(lhs)
    axes[-1, 0].set_xlabel(view.label(variables.axes[along]))
    if view.is_series:
        view.set_time_axis(axes[-1, 0])
    add_legend(figure, _fullest(axes[:, 0]))
    where = "".join(
        f", at {name} = {points[0, a]:.4g}" for a, name in enumerate(variables.axes) if a != along
    )
    caption = f"The left-hand sides with 95% bands, and what the law makes of the denoised states{where}."
    return figure, caption


def _residuals(view: View) -> tuple[Figure, str]:
    """Plot each measured quantity's residuals, and their histogram against the normal density."""
    figure, axes = new_panels(len(view.measured), 2, 1.9 if view.is_series else 3.0, width_ratios=[2.5, 1])
    z = np.linspace(-4, 4, 41)
    for (ax, histogram_ax), name in zip(axes, view.measured):
        residuals = view.residuals(name)
        noise = view.result.noise[name] or 1.0
        if view.is_series:
            view.draw_dots(ax, residuals)
            ax.axhline(0, color=FIT_COLOUR, lw=1)
            ax.set_ylabel(view.label(name))
            view.set_time_axis(ax)
        else:
            title = f"{view.label(name)}: data less fit"
            view.draw_image(ax, residuals, title, (-3 * noise, 3 * noise), "RdBu_r")
        bins = z if len(residuals) > 300 else z[::4]
        histogram_ax.hist((residuals.values / noise).clip(-4, 4), bins, density=True, color=DATA_COLOUR)
        histogram_ax.plot(z, np.exp(-z * z / 2) / np.sqrt(2 * np.pi), color=FIT_COLOUR)
        histogram_ax.set(xlabel="residual over noise", yticks=[])
    return figure, "A good fit leaves no pattern, and a histogram close to the normal curve."


def _simulation(view: View) -> tuple[Figure, str]:
    """Solve the law over the view, with less effort than a user's simulation takes, and plot it."""
    times = None
    if view.is_series:
        times = view.line[:, 0]
    elif not view.shows_time:
        times = np.array([view.box[0, 0], view.nodes[0][0]])  # the start, and the time that is shown
    request = Request(
        initial=None,
        until=view.box[1, 0],
        times=times,
        inputs={},
        boundary="auto",
        draws=50,
        run=0,
        seed=0,
        max_steps=_MAX_SERIES_STEPS if view.is_series else _MAX_FIELD_STEPS,
        tolerance=1e-6,
    )
    simulation = simulate(view.result, request)
    plot = _simulated_series if view.is_series else _simulated_field
    figure, ending = plot(view, simulation)
    caption = f"The law, integrated from the denoised first state{ending}"
    if simulation.blow_up is not None:
        caption += f" It blows up at time {simulation.blow_up:.4g}."
    return figure, caption


def _simulated_series(view: View, simulation: Simulation) -> tuple[Figure, str]:
    """Return a plot of the solution and its bands over the data, and the end of its caption."""
    figure, axes = new_panels(len(view.quantities), height=1.9, sharex=True)
    times, lower, upper = simulation.frame.iloc[:, 0], simulation.lower, simulation.upper
    for ax, name in zip(axes[:, 0], view.quantities):
        view.draw_dots(ax, view.samples(name))
        if name not in view.measured:
            ax.plot(view.line[:, 0], view.denoised(name, view.line), color=FIT_COLOUR, lw=1)
        # The data sets the vertical range, since the solution may run away.
        margins = np.multiply([-0.1, 0.1], np.ptp(ax.get_ylim()))
        ax.set(ylabel=view.label(name), ylim=np.add(ax.get_ylim(), margins))
        if lower is not None and upper is not None:
            ax.fill_between(times, lower[name], upper[name], color=LAW_COLOUR, alpha=0.2, lw=0)
        ax.plot(times, simulation.frame[name], color=LAW_COLOUR, lw=1.2, label="simulation")
    view.set_time_axis(axes[-1, 0])
    add_legend(figure, axes[-1, 0])
    band = "" if lower is None else ", with a 95% band from the errors, any process noise and other laws"
    return figure, f"{band}. A chaotic system parts from its data in the end, even under the true law."


def _simulated_field(view: View, simulation: Simulation) -> tuple[Figure, str]:
    """Return a plot of the solution beside its difference from the fit, and the end of its caption."""
    figure, axes = new_panels(len(view.measured), 2, 3.2)
    frame = simulation.frame
    if not view.shows_time:
        frame = frame[frame.iloc[:, 0] == frame.iloc[-1, 0]]
    points = frame.iloc[:, : len(view.nodes)].to_numpy()
    for (ax, difference_ax), name in zip(axes, view.measured):
        simulated = frame[name].to_numpy()
        title = f"{view.label(name)}: simulation"
        view.draw_image(ax, Samples(points, simulated), title, view.colour_limits(name))
        difference = Samples(points, simulated - view.denoised(name, points))
        limit = float(np.quantile(np.abs(difference.values), 0.99)) or 1.0
        view.draw_image(difference_ax, difference, "simulation less denoised data", (-limit, limit), "RdBu_r")
    until = "" if view.shows_time else f" to time {points[0, 0]:.4g}"
    boundary = _BOUNDARY_CAPTIONS.get(str(simulation.boundary), f", with the boundary {simulation.boundary}.")
    return figure, until + boundary


def _fidelity_levels(view: View) -> tuple[Figure, str]:
    """Plot the samples of all levels: in one panel for a series, and side by side for a field."""
    levels = view.field.observations.levels
    columns, height = (1, 1.9) if view.is_series else (len(levels), 3.0)
    figure, axes = new_panels(len(view.measured), columns, height)
    for row, name in zip(axes, view.measured):
        for level, runs in enumerate(levels):
            if name not in runs[0].states:
                continue
            samples, is_top = view.samples(name, level), level == len(levels) - 1
            label = "top level" if is_top else f"level {level}"
            if view.is_series:
                view.draw_dots(row[0], samples, color=FIT_COLOUR if is_top else f"C{level + 1}", label=label)
                row[0].set(ylabel=view.label(name), xlabel=view.label(view.variables.axes[0]))
            else:
                view.draw_image(row[level], samples, f"{view.label(name)}: {label}", view.colour_limits(name))
    if view.is_series:
        add_legend(figure, _fullest(axes[:, 0]))
    return figure, "The samples of each fidelity level."


def _training_curves(view: View) -> tuple[Figure, str]:
    """Plot the loss of each surrogate's training, above its lowest value."""
    figure, axes = new_panels(1, height=2.6)
    ax = axes[0, 0]
    for trained in view.field.trained:
        label = f"{trained.state}, level {trained.level} ({'MFGP' if trained.multi_fidelity else 'GP'})"
        ax.plot(np.subtract(trained.losses, min(trained.losses)), label=label)
    ax.set(xlabel="Rprop step", ylabel="NLML above its lowest", yscale="symlog", ylim=(0, None))
    ax.legend(frameon=False, ncols=2, fontsize="small")
    return figure, "The negative log marginal likelihood of each surrogate while it trained."


def _fullest(axes: Array) -> Any:
    """Return the panel with the most lines, whose legend covers the others."""
    return max(axes, key=lambda ax: len(ax.lines))
