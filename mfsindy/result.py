"""What a discovery gives back."""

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

from mfsindy.data.observations import Array
from mfsindy.errors import InputError, choices
from mfsindy.model.terms.evaluation import Abs
from mfsindy.postprocess import scoring
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.describe import summary, varying_text
from mfsindy.postprocess.design.initial_states import suggested_runs
from mfsindy.postprocess.design.points import suggested_points
from mfsindy.postprocess.export import exported
from mfsindy.postprocess.simulate import simulation
from mfsindy.postprocess.simulate.simulation import Simulation
from mfsindy.postprocess.store import files, storage

_MOST_SUGGESTIONS = 1000


class Result(ResultContents):
    """The discovered equations in the user's names and units, with what is known about them."""

    def __str__(self) -> str:
        equations = (str(varying_text.compact(self, equation)) for equation in self.equations)
        return "\n".join([*equations, *summary.remarks(self)])

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        lines = "<br>".join(f"<code>{html.escape(str(equation))}</code>" for equation in self.equations)
        return (
            f"<div><p>{lines}</p><pre>{html.escape(chr(10).join(summary.remarks(self)).strip())}</pre></div>"
        )

    def sympy(self) -> list[sympy.Eq]:
        return [
            sympy.Eq(
                sympy.Symbol(e.lhs),
                sympy.Add(*(t.coefficient * _plain(x) for t, x in zip(e.terms, terms))),
                evaluate=False,
            )
            for e, terms in zip(self.equations, self._model.terms)
        ]

    def to_frame(self) -> pd.DataFrame:
        """One row a term: lhs, term, coefficient and std_error."""
        rows = [{"lhs": e.lhs, **asdict(term)} for e in self.equations for term in e.terms]
        return pd.DataFrame(rows, columns=["lhs", "term", "coefficient", "std_error"]).astype(
            {"std_error": float}
        )

    def to_dict(self) -> dict[str, Any]:
        """What `result.json` holds."""
        return storage.record(self)

    def time_span(self, run: int = 0) -> tuple[float, float]:
        """The first and the last time of a run."""
        self._check_run(run)
        first, last = self._observations.runs[run].box[:, 0].tolist()
        return first, last

    def field(
        self, points: Any, derivatives: str | Sequence[str] | None = None, *, run: int = 0
    ) -> pd.DataFrame:
        """The denoised states, or the named derivatives such as `u_xx`, each with a `_std` column.

        `points` is an array (n, axes) with time first, or a DataFrame or dict with a column for each axis.
        """
        variables = self._variables
        coords = scoring.as_points(points, variables)
        self._check_run(run)
        columns = dict(zip(variables.axes, coords.T))
        for name in [derivatives] if isinstance(derivatives, str) else derivatives or variables.quantities:
            if name in variables.observed:
                columns[name], columns[f"{name}_std"] = self._field(name, run, coords, variables.value)
                continue
            if (feature := variables.feature(name)) is None:
                raise InputError(
                    f"{name!r} is not a state or a derivative. "
                    f"{choices(name, [*variables.quantities, *variables.lhs])}"
                )
            columns[name], columns[f"{name}_std"] = self._field(
                variables.states[feature[0]], run, coords, feature[1]
            )
        return pd.DataFrame(columns)

    def rhs(
        self, inputs: Mapping[str, Any] | None = None, *, run: int = 0
    ) -> Callable[[float, ArrayLike], Array]:
        """f(t, y) of an ODE, for SciPy's `solve_ivp`. In second order, y is the states, then their rates.

        An input is a number or a function of time; by default it is that of the run, as are parameters
        that differ by run. For a map, f gives the next state.
        """
        self._check_run(run)
        return simulation.right_hand_side(self._model_of(run), self._field, inputs or {}, run)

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
        """Integrate the law. Whatever is not given is taken from the denoised data of the run."""
        self._check_run(run)
        request = simulation.Request(initial, until, times, inputs or {}, boundary, draws, run, seed)
        return simulation.simulate(self, request)

    def suggest(self, count: int | None = None, *, what: str | None = None) -> pd.DataFrame:
        """Where to measure next, the most telling first, with the share of the errors that should remain.

        `what` is "points" within the runs so far, or "runs" for the initial states of other runs, which is
        the default for an ODE. `count` defaults to 10 points or 1 run.
        """
        what = what or ("runs" if len(self._variables.axes) == 1 else "points")
        if what not in (kinds := {"points": (suggested_points, 10), "runs": (suggested_runs, 1)}):
            raise InputError(f"Cannot suggest {what!r}. {choices(str(what), kinds)}")
        if count is not None and not (isinstance(count, Integral) and 1 <= count <= _MOST_SUGGESTIONS):
            raise InputError(
                f"The count must be a whole number from 1 to {_MOST_SUGGESTIONS}, not {count!r}."
            )
        suggested, usual = kinds[what]
        return suggested(self, count or usual)

    def score(self, data: Any, **options: Any) -> float:
        """R² of the rates of change in new data, which needs no true equation."""
        return scoring.score(self._model, self._field, data, options)

    def export(self, to: str, *, run: int | None = None) -> str:
        """The law as "python", "sbml" or "latex". With a `run`, it has that one's start and parameters."""
        self._check_run(run or 0)
        return exported(self, to, run)

    def report(self, path: str | PathLike[str]) -> None:
        """Write the self-contained HTML report."""
        from mfsindy.report import figures, page  # matplotlib is slow to import

        files.write_atomically(Path(path), page.page(self, figures.draw(self)))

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


def _plain(term: sympy.Expr) -> sympy.Expr:
    """With SymPy's own absolute value, so that it compares equal to what a user writes."""
    return term.replace(Abs, lambda argument: sympy.Abs(argument, evaluate=False))


def load(folder: str | PathLike[str], *, kernel: Any = None) -> Result:
    """Open an output folder. Nothing in it is unpickled, imported or run.

    `kernel` is only needed to evaluate surrogates that were trained with a kernel class of your own.
    """
    return Result(**storage.read(Path(folder), kernel))
