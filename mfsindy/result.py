"""The result of a discovery, with the methods that users call, and `load`, which opens a saved one.

The fields are those of `ResultContents`. The methods check their arguments, and leave the work to
`postprocess` and `report`.
"""

import html
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import sympy
from numpy.typing import ArrayLike

from mfsindy.data.observations import Array, Orders
from mfsindy.errors import InputError, describe_choices
from mfsindy.model.terms.evaluation import Abs
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.denoised import as_points
from mfsindy.postprocess.describe import varying_text
from mfsindy.postprocess.describe.summary import summary_lines
from mfsindy.postprocess.design.initial_states import suggested_runs
from mfsindy.postprocess.design.points import suggested_points
from mfsindy.postprocess.export import export_law
from mfsindy.postprocess.scoring import r_squared
from mfsindy.postprocess.simulate.request import Request
from mfsindy.postprocess.simulate.right_hand_side import ode_function
from mfsindy.postprocess.simulate.simulation import Simulation, simulate
from mfsindy.postprocess.store import files, storage

_MAX_SUGGESTIONS = 1000


class Result(ResultContents):
    """The discovered equations in the user's names and units, with what is known about them."""

    def __str__(self) -> str:
        equations = (str(varying_text.abbreviated(self, equation)) for equation in self.equations)
        return "\n".join([*equations, *summary_lines(self)])

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        """Return what a notebook shows."""
        equations = "<br>".join(f"<code>{html.escape(str(equation))}</code>" for equation in self.equations)
        summary = html.escape("\n".join(summary_lines(self)).strip())
        return f"<div><p>{equations}</p><pre>{summary}</pre></div>"

    def sympy(self) -> list[sympy.Eq]:
        """Return the equations as SymPy's, with each left-hand side as a symbol such as `u_t`."""
        equations = []
        for equation, expressions in zip(self.equations, self._law.terms):
            summands = (term.coefficient * _with_sympy_abs(x) for term, x in zip(equation.terms, expressions))
            equations.append(sympy.Eq(sympy.Symbol(equation.lhs), sympy.Add(*summands), evaluate=False))
        return equations

    def to_frame(self) -> pd.DataFrame:
        """Return a table with a row for each term: lhs, term, coefficient and std_error."""
        rows = [
            {"lhs": equation.lhs, **asdict(term)} for equation in self.equations for term in equation.terms
        ]
        table = pd.DataFrame(rows, columns=["lhs", "term", "coefficient", "std_error"])
        return table.astype({"std_error": float})

    def to_dict(self) -> dict[str, Any]:
        """Return what `result.json` holds."""
        return storage.as_record(self)

    def time_span(self, run: int = 0) -> tuple[float, float]:
        """Return the first and the last time of a run."""
        self._check_run(run)
        first, last = self._observations.runs[run].box[:, 0].tolist()
        return first, last

    def field(
        self, points: Any, derivatives: str | Sequence[str] | None = None, *, run: int = 0
    ) -> pd.DataFrame:
        """Return the denoised states, or the named derivatives such as `u_xx`, each with a `_std` column.

        `points` is an array (n, axes) with time first, or a DataFrame or dict with a column for each axis.
        """
        coords = as_points(points, self._variables.axes)
        self._check_run(run)
        if isinstance(derivatives, str):
            derivatives = [derivatives]
        columns = dict(zip(self._variables.axes, coords.T))
        for name in derivatives or self._variables.quantities:
            quantity, orders = self._quantity_and_orders(name)
            columns[name], columns[f"{name}_std"] = self._field(quantity, run, coords, orders)
        return pd.DataFrame(columns)

    def rhs(
        self, inputs: Mapping[str, Any] | None = None, *, run: int = 0
    ) -> Callable[[float, ArrayLike], Array]:
        """Return f(t, y) of an ODE, for SciPy's `solve_ivp`. For a map, f gives the next state.

        In second order, y is the states and then their rates. An input is a number or a function of time. By
        default it is that of the run, as are parameters that differ between runs.
        """
        self._check_run(run)
        return ode_function(self._law_of_run(run), self._field, inputs or {}, run)

    def simulate(
        self,
        initial: Mapping[str, Any] | Sequence[float] | None = None,
        *,
        until: float | None = None,
        times: ArrayLike | None = None,
        inputs: Mapping[str, Any] | None = None,
        boundary: str = "auto",
        draws: int = 100,
        run: int = 0,
        seed: int = 0,
    ) -> Simulation:
        """Return a solution of the law. Whatever is not given is taken from the denoised data of the run."""
        self._check_run(run)
        request = Request(
            initial=initial,
            until=until,
            times=times,
            inputs=dict(inputs or {}),
            boundary=boundary,
            draws=draws,
            run=run,
            seed=seed,
        )
        return simulate(self, request)

    def suggest(self, count: int | None = None, *, what: str | None = None) -> pd.DataFrame:
        """Return where to measure next, the best first, with the fraction of the errors that should remain.

        `what` is "points" within the runs so far, or "runs" for the initial states of other runs, which is
        the default for an ODE. `count` defaults to 10 points or 1 run.
        """
        what = what or ("runs" if len(self._variables.axes) == 1 else "points")
        kinds = ("points", "runs")
        if what not in kinds:
            raise InputError(f"Cannot suggest {what!r}. {describe_choices(str(what), kinds)}")
        if count is not None and not (isinstance(count, Integral) and 1 <= count <= _MAX_SUGGESTIONS):
            raise InputError(f"The count must be a whole number from 1 to {_MAX_SUGGESTIONS}, not {count!r}.")
        if what == "points":
            return suggested_points(self, count or 10)
        return suggested_runs(self, count or 1)

    def score(self, data: Any, **options: Any) -> float:
        """Return the R² of the rates of change in new data, which needs no true equation."""
        return r_squared(self._law, self._field, data, options)

    def export(self, to: str, *, run: int | None = None) -> str:
        """Return the law as "python", "sbml" or "latex". With a `run`, it has its start and parameters."""
        self._check_run(run or 0)
        return export_law(self, to, run)

    def report(self, path: str | PathLike[str]) -> None:
        """Write the self-contained HTML report."""
        from mfsindy.report import figures, page  # matplotlib is slow to import

        files.write_atomically(Path(path), page.render_page(self, figures.draw(self)))

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False, report: bool = True) -> None:
        """Write the folder that `mfsindy.load` reads."""
        storage.refuse_overwrite(Path(folder), overwrite, "overwrite=True")
        storage.save(self, Path(folder))
        if report:
            self.report(Path(folder) / "report.html")

    def _check_run(self, run: int) -> None:
        if not 0 <= run < len(self._observations.runs):
            raise InputError(
                f"There is no run {run}; they are numbered 0 to {len(self._observations.runs) - 1}."
            )

    def _quantity_and_orders(self, name: str) -> tuple[str, Orders]:
        """Return the state or observed column that a name like `u_xx` refers to, and the derivative."""
        variables = self._variables
        if name in variables.observed:
            return name, variables.no_derivative_orders
        state_derivative = variables.state_derivative(name)
        if state_derivative is None:
            options = describe_choices(name, [*variables.quantities, *variables.lhs])
            raise InputError(f"{name!r} is not a state or a derivative. {options}")
        state, orders = state_derivative
        return variables.states[state], orders


def _with_sympy_abs(term: sympy.Expr) -> sympy.Expr:
    """Return a term with SymPy's absolute value for ours, so that it compares equal to what a user writes."""
    return term.replace(Abs, lambda argument: sympy.Abs(argument, evaluate=False))


def load(folder: str | PathLike[str], *, kernel: Any = None) -> Result:
    """Return the result in an output folder. Nothing in it is unpickled, imported or run.

    `kernel` is only needed to evaluate surrogates that were trained with a kernel class of your own.
    """
    return Result(**storage.read_fields(Path(folder), kernel))
