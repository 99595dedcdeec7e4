"""The figures of the report and of W&B. They show the first run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from sympy import Symbol

from mfsindy.data.observations import Array, Samples, grid_points
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.describe import varying_text
from mfsindy.postprocess.simulate.simulation import Request, simulate
from mfsindy.progress import track
from mfsindy.report.canvas import DATA, FIT, LAW, as_png, band, legend, panels, plain
from mfsindy.report.view import View

_SIMULATION_STEPS = 4000
_BOUNDARIES = {"periodic": ", on a periodic domain.", "data": ", with boundary values from the data."}


@dataclass(frozen=True)
class Picture:
    name: str
    title: str
    caption: str
    png: bytes | None  # None if it could not be drawn; the caption then says why


def _fit(view: View) -> tuple[Figure, str]:
    if view.is_ode:
        figure, axes = panels(len(view.shown), height=1.9, sharex=True)
        for ax, state in zip(axes[:, 0], view.shown):
            view.dots(ax, view.samples(state))
            band(ax, view.line[:, 0], *view.field(state, 0, view.line, (0,)), FIT, "fit, 95% band")
            top = len(view.field.observations.levels) - 1
            for o in view.result.outliers:
                if (o["level"], o["state"], o["run"]) == (top, state, 0) and o["coordinates"][0] <= view.box[
                    1, 0
                ]:
                    ax.plot(o["coordinates"][0], o["value"], "x", color=LAW)
            ax.set_ylabel(view.label(state))
        view.time_axis(ax)
        legend(figure, ax)
        caption = "The samples and the denoised states." + " Crosses are outliers." * bool(
            view.result.outliers
        )
        return figure, caption + " Those without samples follow from the law." * (view.shown != view.states)
    figure, axes = panels(len(view.states), 2, 3.2)
    points = grid_points(view.nodes)
    for (left, right), state in zip(axes, view.states):
        view.image(left, view.samples(state), f"{view.label(state)}: data", view.limits(state))
        view.image(
            right, Samples(points, view.mean(state, points)), f"{view.label(state)}: fit", view.limits(state)
        )
    return figure, "The samples and the denoised field" + (
        ", in one plane at the middle time." if 0 not in view.plane else "."
    )


def _steps(view: View, laws: Sequence[tuple[str, str, Array]]) -> tuple[Figure, str]:
    figure, axes = panels(1, len(laws), 3.0)
    for ax, (state, lhs, law) in zip(axes[0], laws):
        samples, now = view.samples(state), view.mean(state, view.line)
        follows = np.flatnonzero(np.diff(samples.coords[:, 0]) < 1.5 * view.result._step)
        ax.plot(samples.values[follows], samples.values[follows + 1], ".", color=DATA, label="data")
        ax.plot(now, law, ".", ms=3, color=LAW, label="right-hand side")
        ax.set(xlabel=view.label(state), ylabel=lhs)
    legend(figure, ax)
    return figure, "Each sample against the one before it, and what the law makes of the denoised states."


def _derivatives(view: View) -> tuple[Figure, str]:
    variables, model, points = view.variables, view.result._model_of(0), view.line
    values = dict(zip(map(Symbol, variables.axes), points.T))
    values |= {Symbol(name): view.field.input(view.run, name)(points) for name in model.inputs}
    values |= {
        x: view.field(variables.states[i], 0, points, o, spread=False)[0]
        for x, (i, o) in model.features.items()
    }
    laws = list(zip(variables.states, variables.lhs, model.rates(values)))[: len(view.shown)]
    if variables.discrete:
        return _steps(view, laws)
    figure, axes = panels(len(laws), height=1.9 if len(laws) > 1 else 2.8, sharex=True)
    x = points[:, view.plane[-1]]
    for ax, (state, lhs, law) in zip(axes[:, 0], laws):
        if state in view.run.states:
            band(ax, x, *view.field.from_surrogate(state, 0, points, variables.rate), DATA, "surrogate")
        if view.field.pieces:
            band(ax, x, *view.field(state, 0, points, variables.rate), FIT, "joint fit")
        ax.plot(x, law, "--", color=LAW, lw=1.2, label="right-hand side")
        ax.set_ylabel(lhs)
    ax.set_xlabel(view.label(variables.axes[view.plane[-1]]))
    if view.is_ode:
        view.time_axis(ax)
    legend(figure, max(axes[:, 0], key=lambda ax: len(ax.lines)))
    where = "".join(
        f", at {name} = {v:.4g}"
        for a, (name, v) in enumerate(zip(variables.axes, points[0]))
        if a != view.plane[-1]
    )
    return (
        figure,
        f"The left-hand sides with 95% bands, and what the law makes of the denoised states{where}.",
    )


def _residuals(view: View) -> tuple[Figure, str]:
    figure, axes = panels(len(view.states), 2, 1.9 if view.is_ode else 3.0, width_ratios=[2.5, 1])
    z = np.linspace(-4, 4, 41)
    for (left, right), state in zip(axes, view.states):
        residuals, noise = view.residuals(state), view.result.noise[state] or 1.0
        if view.is_ode:
            view.dots(left, residuals)
            left.axhline(0, color=FIT, lw=1)
            left.set_ylabel(view.label(state))
            view.time_axis(left)
        else:
            view.image(
                left, residuals, f"{view.label(state)}: data less fit", (-3 * noise, 3 * noise), "RdBu_r"
            )
        right.hist(
            (residuals.values / noise).clip(-4, 4),
            z[:: 1 if len(residuals) > 300 else 4],
            density=True,
            color=DATA,
        )
        right.plot(z, np.exp(-z * z / 2) / np.sqrt(2 * np.pi), color=FIT)
        right.set(xlabel="residual over noise", yticks=[])
    return figure, "A good fit leaves no pattern, and a histogram close to the normal curve."


def _simulation(view: View) -> tuple[Figure, str]:
    result, times = view.result, view.line[:, 0] if view.is_ode else None
    if 0 not in view.plane:
        times = np.array([view.box[0, 0], view.nodes[0][0]])
    request = Request(
        None, view.box[1, 0], times, {}, "auto", 50, 0, 0, _SIMULATION_STEPS * (4 if view.is_ode else 1), 1e-6
    )
    simulation = simulate(result, request)
    frame, caption = simulation.frame, "The law, integrated from the denoised first state"
    if view.is_ode:
        figure, axes = panels(len(view.shown), height=1.9, sharex=True)
        for ax, state in zip(axes[:, 0], view.shown):
            view.dots(ax, view.samples(state))
            if state not in view.states:
                ax.plot(view.line[:, 0], view.mean(state, view.line), color=FIT, lw=1)
            ax.set(
                ylabel=view.label(state),
                ylim=np.add(ax.get_ylim(), np.multiply([-0.1, 0.1], np.ptp(ax.get_ylim()))),
            )
            if simulation.lower is not None and simulation.upper is not None:
                ax.fill_between(
                    frame.iloc[:, 0],
                    simulation.lower[state],
                    simulation.upper[state],
                    color=LAW,
                    alpha=0.2,
                    lw=0,
                )
            ax.plot(frame.iloc[:, 0], frame[state], color=LAW, lw=1.2, label="simulation")
        view.time_axis(ax)
        legend(figure, ax)
        caption += (
            ", with a 95% band from the coefficients' errors and any process noise."
            if simulation.lower is not None
            else "."
        )
        caption += " A chaotic system parts from its data in the end, even under the true law."
    else:
        figure, axes = panels(len(view.states), 2, 3.2)
        frame = frame if 0 in view.plane else frame[frame.iloc[:, 0] == frame.iloc[-1, 0]]
        points = frame.iloc[:, : len(view.nodes)].to_numpy()
        for (left, right), state in zip(axes, view.states):
            simulated = frame[state].to_numpy()
            view.image(
                left, Samples(points, simulated), f"{view.label(state)}: simulation", view.limits(state)
            )
            gap = simulated - view.mean(state, points)
            reach = float(np.quantile(np.abs(gap), 0.99)) or 1.0
            view.image(
                right, Samples(points, gap), "simulation less denoised data", (-reach, reach), "RdBu_r"
            )
        caption += f" to time {points[0, 0]:.4g}" * (0 not in view.plane)
        caption += _BOUNDARIES.get(str(simulation.boundary), f", with the boundary {simulation.boundary}.")
    return figure, caption + (
        f" It blows up at time {simulation.blow_up:.4g}." if simulation.blow_up is not None else ""
    )


def _profile(view: View) -> tuple[Figure, str]:
    (profile,) = view.result.profiles
    names, nodes = zip(*((name, np.array(own)) for name, own in profile["positions"].items()))
    values, errors = np.array(profile["values"]), np.array(profile["std_errors"])
    title = plain(varying_text.symbol(profile))
    if len(names) == 1:
        figure, axes = panels(1, height=2.8)
        band(axes[0, 0], nodes[0], values, errors, FIT, "fit")
        axes[0, 0].set(xlabel=view.label(names[0]), ylabel=title)
        return figure, f"{varying_text.described(profile)} The band is of 95%."
    figure, axes = panels(1, 2, 3.2)
    for ax, own, name in zip(axes[0], (values, errors), (title, "its standard error")):
        plane = own.reshape(*own.shape[:2], -1)
        figure.colorbar(ax.pcolormesh(*nodes[:2], plane[..., plane.shape[2] // 2].T), ax=ax)
        ax.set(title=name, xlabel=view.label(names[0]), ylabel=view.label(names[1]))
    return figure, varying_text.described(profile) + " The middle plane is shown." * (len(names) > 2)


def _levels(view: View) -> tuple[Figure, str]:
    levels = view.field.observations.levels
    figure, axes = panels(len(view.states), 1 if view.is_ode else len(levels), 1.9 if view.is_ode else 3.0)
    for row, state in zip(axes, view.states):
        for level in (i for i, runs in enumerate(levels) if state in runs[0].states):
            name = "top level" if level == len(levels) - 1 else f"level {level}"
            if view.is_ode:
                view.dots(
                    row[0],
                    view.samples(state, level),
                    color=FIT if name == "top level" else f"C{level + 1}",
                    label=name,
                )
                row[0].set(ylabel=view.label(state), xlabel=view.label(view.variables.axes[0]))
            else:
                view.image(
                    row[level], view.samples(state, level), f"{view.label(state)}: {name}", view.limits(state)
                )
    if view.is_ode:
        legend(figure, max(axes[:, 0], key=lambda ax: len(ax.lines)))
    return figure, "The samples of each fidelity level."


def _training(view: View) -> tuple[Figure, str]:
    figure, axes = panels(1, height=2.6)
    for trained in view.field.trained:
        name = f"{trained.state}, level {trained.level} ({'MFGP' if trained.multi_fidelity else 'GP'})"
        axes[0, 0].plot(np.subtract(trained.losses, min(trained.losses)), label=name)
    axes[0, 0].set(xlabel="Rprop step", ylabel="NLML above its lowest", yscale="symlog", ylim=(0, None))
    axes[0, 0].legend(frameon=False, ncols=2, fontsize="small")
    return figure, "The negative log marginal likelihood of each surrogate while it trained."


def _plan(view: View) -> Iterator[tuple[str, str, Callable[[View], tuple[Figure, str]]]]:
    if view.result.profiles:
        yield "profile", "Varying coefficient", _profile
    yield "fit", "Data against fit", _fit
    yield "derivatives", "Steps" if view.variables.discrete else "Derivatives", _derivatives
    yield "residuals", "Residuals", _residuals
    if len(view.variables.axes) < 4:
        yield "simulation", "Simulation against data", _simulation
    if len(view.field.observations.levels) > 1:
        yield "levels", "Fidelity levels", _levels
    yield "training", "Training curves", _training


def draw(result: ResultContents) -> list[Picture]:
    view, pictures = View(result), []
    for name, title, make in track(list(_plan(view)), "Figures"):
        try:
            figure, caption = make(view)
            pictures.append(Picture(name, title, caption, as_png(figure)))
        except (ValueError, ArithmeticError) as error:  # one figure must not cost the user the report
            pictures.append(Picture(name, title, f"Not drawn. {error}", None))
    return pictures
