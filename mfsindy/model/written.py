"""What the user knows of the law: equations, named numbers, starts, and what the columns measure."""

import itertools
import logging
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Observations
from mfsindy.errors import InputError, choices
from mfsindy.model.measurement.sensors import are_prepared
from mfsindy.model.parameters import PER_RUN, START, Parameter
from mfsindy.model.terms.parser import REST, parse_term
from mfsindy.model.terms.variables import Variables

log = logging.getLogger(__name__)

_MOST_SUMMANDS = 64  # beyond which a product of sums is kept as one term


@dataclass
class LawSettings:
    equations: list[str] | None = None
    params: list[str] | None = None
    per_run: list[str] | None = None
    initial: list[str] | None = None
    observe: list[str] | None = None
    conserve: list[str] | None = None
    discrete: bool | None = None


@dataclass(frozen=True)
class Written:
    variables: Variables
    sides: Mapping[str, Expr] = field(default_factory=dict)  # by state, without the `?`
    whole: frozenset[str] = frozenset()  # the states whose equation has no `?`
    parameters: tuple[Parameter, ...] = ()
    outputs: tuple[Expr, ...] = ()  # what each of the observed columns measures
    starts: Mapping[Symbol, Expr] = field(default_factory=dict)
    conserved: tuple[Expr, ...] = ()
    notes: tuple[str, ...] = ()  # on what was assumed, for the result

    @property
    def names(self) -> list[str]:
        return [p.name for p in self.parameters]

    @classmethod
    def of(cls, observations: Observations, law: LawSettings, time_order: int = 1) -> "Written":
        equations = [_sides(text, "--equation", "x_t = -k*x + ?") for text in law.equations or ()]
        observed = dict(_once([_sides(x, "--observe", "y = a + b") for x in law.observe or ()], "--observe"))
        for name in observed.keys() - set(observations.states):
            hint = choices(name, observations.states)
            raise InputError(f"--observe starts with a measured column, and {name!r} is none. {hint}")
        variables, texts = _variables(observations, equations, observed, time_order, bool(law.discrete))
        parameters = _parameters(law, variables, len(observations.runs))
        names = [p.name for p in parameters]
        sides = {state: _side(text, variables, names) for state, text in texts.items()}
        whole = frozenset(state for state, (_, is_open) in sides.items() if not is_open)
        if unwritten := [state for state in variables.states if texts and state not in texts]:
            log.info(
                "No equation is written for %s, so it is discovered. --inputs and --states change that.",
                ", ".join(unwritten),
            )
        outputs = tuple(_output(name, observed[name], variables, names) for name in variables.observed)
        starts = _starts(law.initial or [], variables, names)
        notes = []
        if sides and not law.initial and (starts := _prepared(observations, variables)):
            listed = ", ".join(f"{x}={float(value):g}" for x, value in starts.items())
            notes.append(
                f"The first row is too round to be measured, so it is taken as the known start: {listed}."
            )
        for x, start in free_starts(variables, observations.states, outputs).items():
            if x not in starts:
                parameters.append(start)
                starts[x] = start.symbol
        written = cls(
            variables,
            {state: side for state, (side, _) in sides.items()},
            whole,
            tuple(parameters),
            outputs,
            starts,
            tuple(parse_term(text, variables) for text in law.conserve or ()),
            tuple(notes),
        )
        _check_unmeasured(written, observations)
        return written


def free_starts(
    variables: Variables, columns: Collection[str], outputs: Sequence[Expr]
) -> dict[Symbol, Parameter]:
    """Of the states that no column measures, nor is observed to be."""
    measured = {*columns, *(h.name for h in outputs if h.is_Symbol)}
    return {
        x: Parameter(f"{x}(0)", role=START)
        for x in variables.state_vector
        if variables.state_of(x) not in measured
    }


def summands(expression: Expr, constants: Collection[Symbol]) -> dict[Expr, Expr]:
    """Its functions of the variables, each with its factor, in which there are only numbers and constants."""
    moving, found = expression.free_symbols - set(constants), dict[Expr, Expr]()
    for part in _distributed(expression, moving):
        factor, term = part.as_independent(*moving, as_Add=False) if moving else (part, sympy.S.One)
        found[term] = found.get(term, sympy.S.Zero) + factor
    return {term: factor for term, factor in found.items() if factor != 0}


def _distributed(expression: Expr, moving: set[Symbol]) -> list[Expr]:
    """Unlike SymPy's `expand`, this leaves denominators, powers and arguments as they were written."""
    if not (expression.free_symbols & moving and (expression.is_Add or expression.is_Mul)):
        return [expression]
    parts = [_distributed(argument, moving) for argument in expression.args]
    if expression.is_Add:
        return list(itertools.chain(*parts))
    if math.prod(map(len, parts)) > _MOST_SUMMANDS:
        return [expression]
    return [sympy.Mul(*factors) for factors in itertools.product(*parts)]


def _sides(text: str, flag: str, example: str) -> tuple[str, str]:
    left, _, right = (part.strip() for part in text.partition("="))
    if not (left.isidentifier() and right):
        raise InputError(f"{flag} is written as in {example!r}, not {text[:80]!r}.")
    return left, right


def _once(pairs: Sequence[tuple[str, str]], flag: str) -> Sequence[tuple[str, str]]:
    names = [name for name, _ in pairs]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"{flag} is given twice for {twice!r}.")
    return pairs


def _variables(
    observations: Observations,
    equations: Sequence[tuple[str, str]],
    observed: Collection[str],
    time_order: int,
    discrete: bool,
) -> tuple[Variables, dict[str, str]]:
    """With the text of each state's right-hand side."""
    axes, orders = observations.axes, dict[str, int]()
    for left, _ in equations:
        state, _, suffix = left.rpartition("_")
        if not state or suffix not in (("next",) if discrete else ("t", "tt")):
            expected = "x_next, with --discrete" if discrete else "x_t or x_tt, or x_next with --discrete"
            raise InputError(f"The left-hand side of an equation is {expected}; not {left!r}.")
        if state in (*axes, *observations.inputs, *observed):
            raise InputError(
                f"{state!r} is a coordinate, an input or observed, so it cannot have an equation."
            )
        orders[state] = 1 + (suffix == "tt")
    texts = dict(_once([(left.rpartition("_")[0], right) for left, right in equations], "--equation"))
    if len(set(orders.values())) == 2 and len(axes) == 1:  # as in a motor's angle and its current
        for state in [state for state, order in orders.items() if order == 2]:
            rate = f"{state}_rate"
            texts = {name: re.sub(rf"\b{state}_t\b", rate, text) for name, text in texts.items()}
            texts, orders[state] = texts | {state: rate, rate: texts[state]}, 1
    if len(set(orders.values()) | {time_order} - {1}) > 1 or (discrete and time_order == 2):
        raise InputError("The equations, --time-order and --discrete do not agree on the order in time.")
    measured = [name for name in observations.states if name not in observed]
    written = [name for name in texts if name not in measured]
    # A full set of equations keeps its order, which is that of `rhs`.
    states = tuple(texts) if texts.keys() >= set(measured) else (*measured, *written)
    if not states:
        raise InputError("Every column is observed, so the states need equations. See --equation.")
    if len(axes) > 1 and (written or observed or discrete):
        raise InputError(
            f"In a field every state has to be measured, and {written[0]!r} has no column."
            if written
            else "--observe and --discrete are for series, and this data is a field."
        )
    order = max(orders.values(), default=time_order)
    return Variables(axes, states, observations.inputs, order, tuple(observed), discrete), texts


def _parameters(law: LawSettings, variables: Variables, runs: int) -> list[Parameter]:
    parameters = [Parameter.declared(x) for text in law.params or () for x in text.split(",")]
    names = [name for name, _ in _once([(p.name, "") for p in parameters], "--param")]
    for name in names:
        if variables.resolve(name) is not None or name in variables.observed:
            raise InputError(f"The parameter {name!r} has the name of a column or a state. Choose another.")
    for name in set(law.per_run or ()) - set(names):
        raise InputError(f"--per-run takes a name from --param, not {name!r}. {choices(name, names)}")
    if law.per_run and len(variables.axes) > 1:
        raise InputError("--per-run is for series. Fit the runs of a field one by one.")
    if law.per_run and runs < 2:
        raise InputError("--per-run needs several runs: give more files, or name their column with --run.")
    return [replace(p, role=PER_RUN) if p.name in (law.per_run or ()) else p for p in parameters]


def _side(text: str, variables: Variables, names: Sequence[str]) -> tuple[Expr, bool]:
    """Without its `?`, and whether it has one."""
    side = parse_term(text, variables, [*names, REST.name])
    known = side.xreplace({REST: sympy.S.Zero})
    if REST in side.free_symbols and side - known not in (REST, -REST):
        raise InputError(f"In {text[:80]!r}, the ? has to stand by itself, added once to the other terms.")
    variables.check_side(known, text)
    return known, REST in side.free_symbols


def _output(name: str, text: str, variables: Variables, names: Sequence[str]) -> Expr:
    output = parse_term(text, variables, names)
    variables.check_side(output, text)
    if not output.free_symbols & set(variables.state_vector):
        raise InputError(f"{name} = {text[:80]} does not depend on any state.")
    return output


def _starts(entries: Iterable[str], variables: Variables, names: Sequence[str]) -> dict[Symbol, Expr]:
    pairs = _once([_sides(x, "--initial", "S=760") for text in entries for x in text.split(",")], "--initial")
    if pairs and len(variables.axes) > 1:
        raise InputError("--initial is for series. A field's start is fitted to its samples.")
    starts, unknowns = {}, [x.name for x in variables.state_vector]
    for name, text in pairs:
        if name not in unknowns:
            raise InputError(f"--initial takes a state, not {name!r}. {choices(name, unknowns)}")
        starts[Symbol(name)] = start = parse_term(text, variables, names)
        if stray := {x.name for x in start.free_symbols} - {*names, *variables.inputs}:
            raise InputError(f"The start of {name} may use parameters and inputs, but not {min(stray)}.")
    return starts


def _prepared(observations: Observations, variables: Variables) -> dict[Symbol, Expr]:
    """The starts of the measured states, if every run opens with the same nominal ones."""
    names = [state for state in variables.states if state in observations.states]
    runs = [[run.states[name] for name in names] for run in observations.runs]
    if len(variables.axes) > 1 or len({tuple(x.values[0] for x in own) for own in runs}) > 1:
        return {}
    for run, own in zip(observations.runs, runs):
        if any(x.coords[0, 0] > run.box[0, 0] for x in own) or not are_prepared([x.values for x in own]):
            return {}
    return {Symbol(name): sympy.Float(x.values[0]) for name, x in zip(names, runs[0])}


def _check_unmeasured(written: Written, observations: Observations) -> None:
    """A state that reaches no column is most often a misspelt one."""
    variables = written.variables

    def used(expressions: Iterable[Expr]) -> set[str | None]:
        return {variables.state_of(x) for expression in expressions for x in expression.free_symbols}

    seen = used(written.outputs) | set(observations.states)
    for _ in variables.states:
        seen |= used(side for state, side in written.sides.items() if state in seen)
    if not seen & written.sides.keys() and written.sides:
        name = next(iter(written.sides))
        raise InputError(
            f"{name!r} has no column, and nothing that is measured depends on it. Name its column, as in "
            f"--states {name}=COLUMN, or use --observe. {choices(name, observations.states)}"
        )
