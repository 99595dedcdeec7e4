"""Reads what the user has written of a law: equations, parameters, initial states and observed functions.

A law is a system of differential equations, or a map, which is a discrete-time model. Its states are the
unknown functions, each with an equation, and its inputs are known functions. A parameter is an unknown number
to estimate. A `?` in an equation stands for the part that is to be discovered.

`observations` is the data: one or more runs (experiments), with named columns. It is a series if time is its
only axis, and a field if it has space axes too. `observations.states` names the measured columns. Usually
each is a state, but the user may declare one to be observed: it then measures a function of the states,
called its output, such as a + b. A state with an equation but no column is unmeasured.
"""

import itertools
import logging
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Observations
from mfsindy.errors import InputError, describe_choices
from mfsindy.model.measurement.sensors import begin_with_prepared_values
from mfsindy.model.parameters import INITIAL_STATE, PER_RUN, Parameter
from mfsindy.model.terms.parser import UNKNOWN_PART, parse_term
from mfsindy.model.terms.variables import Variables
from mfsindy.tuning import MOST_DISTRIBUTED_SUMMANDS

log = logging.getLogger(__name__)


@dataclass
class LawSettings:
    """The `law` section of a config, as the user's texts."""

    equations: list[str] | None = None  # such as "I_t = b*S*I + ?"
    params: list[str] | None = None  # such as "K=2:0..10", a first guess and the bounds
    per_run: list[str] | None = None  # the parameters that differ from run to run
    initial: list[str] | None = None  # such as "S=760"
    observe: list[str] | None = None  # such as "y = a + b"
    conserve: list[str] | None = None  # sums that stay constant, such as "S + I + R"
    discrete: bool | None = None  # whether the law is a map


@dataclass(frozen=True)
class Written:
    """What is known of the law, as expressions."""

    variables: Variables
    right_hand_sides: Mapping[str, Expr] = field(default_factory=dict)  # by state, without the `?`
    fully_written: frozenset[str] = frozenset()  # the states with an equation that has no `?`
    parameters: tuple[Parameter, ...] = ()
    outputs: tuple[Expr, ...] = ()  # the function of the states that each observed column measures
    # By state, its initial value, if that is known or is expressed in parameters.
    initial_states: Mapping[Symbol, Expr] = field(default_factory=dict)
    conserved: tuple[Expr, ...] = ()  # the sums of states that the law keeps constant
    notes: tuple[str, ...] = ()  # sentences that tell the user what was assumed

    @property
    def parameter_names(self) -> list[str]:
        """The names that terms may use besides those of the variables."""
        return [p.name for p in self.parameters]

    @classmethod
    def of(cls, observations: Observations, law: LawSettings, time_order: int = 1) -> "Written":
        """Return what the settings say about this data, or raise an `InputError` if they cannot hold."""
        equations = [
            _split_equation(text, "--equation", example="x_t = -k*x + ?") for text in law.equations or ()
        ]
        observed = _output_texts(law.observe or (), observations)
        variables, texts = _variables(observations, equations, observed, time_order, bool(law.discrete))
        parameters = _parse_parameters(law, variables, len(observations.runs))
        names = [p.name for p in parameters]
        right_hand_sides, fully_written = _parse_equations(texts, variables, names)
        outputs = tuple(_parse_output(name, observed[name], variables, names) for name in variables.observed)

        initial_states, notes = _parse_initial_states(law.initial or [], variables, names), []
        if right_hand_sides and not law.initial:
            initial_states = _prepared_initial_states(observations, variables)
            if initial_states:
                listed = ", ".join(f"{x}={float(value):g}" for x, value in initial_states.items())
                notes.append(
                    f"The first row is too round to be measured, so it is taken as the known start: {listed}."
                )
        for x, parameter in initial_state_parameters(variables, observations.states, outputs).items():
            if x not in initial_states:
                parameters.append(parameter)
                initial_states[x] = parameter.symbol

        written = cls(
            variables,
            right_hand_sides,
            fully_written,
            tuple(parameters),
            outputs,
            initial_states,
            tuple(parse_term(text, variables) for text in law.conserve or ()),
            tuple(notes),
        )
        _check_equations_reach_data(written, observations)
        return written


def initial_state_parameters(
    variables: Variables, columns: Collection[str], outputs: Sequence[Expr]
) -> dict[Symbol, Parameter]:
    """Return a parameter for the initial value of each state that is neither a column nor an output."""
    measured = {*columns, *(output.name for output in outputs if output.is_Symbol)}
    return {
        x: Parameter(f"{x}(0)", role=INITIAL_STATE)
        for x in variables.state_vector  # the states, and in a second-order law their time derivatives too
        if variables.state_of(x) not in measured
    }


def factors_by_term(expression: Expr, constants: Collection[Symbol]) -> dict[Expr, Expr]:
    """Return the expression as a sum of functions of the variables, each with its constant factor.

    With the constants a and b, a·(x + 2) + b·x gives {x: a + b, 1: 2·a}.
    """
    variables = expression.free_symbols - set(constants)
    factors: dict[Expr, Expr] = {}
    for part in _distribute(expression, variables):
        factor, term = part.as_independent(*variables, as_Add=False) if variables else (part, sympy.S.One)
        factors[term] = factors.get(term, sympy.S.Zero) + factor
    return {term: factor for term, factor in factors.items() if factor != 0}


def _distribute(expression: Expr, variables: set[Symbol]) -> list[Expr]:
    """Return the summands that multiplying out gives.

    Unlike SymPy's `expand`, this leaves denominators, powers and arguments as they were written.
    """
    if not (expression.free_symbols & variables and (expression.is_Add or expression.is_Mul)):
        return [expression]
    parts = [_distribute(argument, variables) for argument in expression.args]
    if expression.is_Add:
        return list(itertools.chain(*parts))
    if math.prod(map(len, parts)) > MOST_DISTRIBUTED_SUMMANDS:
        return [expression]
    return [sympy.Mul(*factors) for factors in itertools.product(*parts)]


# --- From the texts to the variables ---


def _split_equation(text: str, flag: str, example: str) -> tuple[str, str]:
    """Return the name before the `=`, and the text after it. The other arguments are for the error."""
    name, _, expression = (part.strip() for part in text.partition("="))
    if not (name.isidentifier() and expression):
        raise InputError(f"{flag} is written as in {example!r}, not {text[:80]!r}.")
    return name, expression


def _check_distinct(names: Sequence[str], flag: str) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{flag} is given twice for {name!r}.")


def _output_texts(entries: Iterable[str], observations: Observations) -> dict[str, str]:
    """Return the text of each observed column's output."""
    pairs = [_split_equation(entry, "--observe", example="y = a + b") for entry in entries]
    _check_distinct([name for name, _ in pairs], "--observe")
    for name, _ in pairs:
        if name not in observations.states:
            hint = describe_choices(name, observations.states)
            raise InputError(f"--observe starts with a measured column, and {name!r} is none. {hint}")
    return dict(pairs)


def _variables(
    observations: Observations,
    equations: Sequence[tuple[str, str]],
    observed: Collection[str],
    time_order: int,
    discrete: bool,
) -> tuple[Variables, dict[str, str]]:
    """Return the law's variables, and the text of the right-hand side of each state that has one."""
    not_states = (*observations.axes, *observations.inputs, *observed)
    left_hand_sides = [_parse_left_hand_side(lhs, not_states, discrete) for lhs, _ in equations]
    _check_distinct([state for state, _ in left_hand_sides], "--equation")
    texts = {state: text for (state, _), (_, text) in zip(left_hand_sides, equations)}
    orders, is_series = {order for _, order in left_hand_sides}, len(observations.axes) == 1
    if orders == {1, 2} and is_series:  # as in a motor's angle and its current
        texts = _as_first_order(texts, [state for state, order in left_hand_sides if order == 2])
        orders = {1}
    if time_order != 1:  # 1 is the default, so it need not agree with the equations
        orders.add(time_order)
    if len(orders) > 1 or (discrete and time_order == 2):
        raise InputError("The equations, --time-order and --discrete do not agree on the order in time.")

    measured = [name for name in observations.states if name not in observed]
    unmeasured = [name for name in texts if name not in measured]
    # If every state has an equation, the states keep the order of the equations, and so does the result.
    states = tuple(texts) if texts.keys() >= set(measured) else (*measured, *unmeasured)
    if not states:
        raise InputError("Every column is observed, so the states need equations. See --equation.")
    if not is_series and unmeasured:
        raise InputError(f"In a field every state has to be measured, and {unmeasured[0]!r} has no column.")
    if not is_series and (observed or discrete):
        raise InputError("--observe and --discrete are for series, and this data is a field.")
    order = max(orders, default=time_order)
    return Variables(observations.axes, states, observations.inputs, order, tuple(observed), discrete), texts


def _parse_left_hand_side(lhs: str, not_states: Collection[str], discrete: bool) -> tuple[str, int]:
    """Return the state of a text such as x_tt, and its order in time."""
    state, _, suffix = lhs.rpartition("_")
    orders = {"next": 1} if discrete else {"t": 1, "tt": 2}
    if not state or suffix not in orders:
        expected = "x_next, with --discrete" if discrete else "x_t or x_tt, or x_next with --discrete"
        raise InputError(f"The left-hand side of an equation is {expected}; not {lhs!r}.")
    if state in not_states:
        raise InputError(f"{state!r} is a coordinate, an input or observed, so it cannot have an equation.")
    return state, orders[suffix]


def _as_first_order(texts: dict[str, str], second_order: Iterable[str]) -> dict[str, str]:
    """Return the right-hand sides with x_tt = f written as x_t = x_rate and x_rate_t = f."""
    for state in second_order:
        rate = f"{state}_rate"
        texts = {name: re.sub(rf"\b{state}_t\b", rate, text) for name, text in texts.items()}
        texts |= {state: rate, rate: texts[state]}
    return texts


# --- From the texts to expressions ---


def _parse_parameters(law: LawSettings, variables: Variables, runs: int) -> list[Parameter]:
    """Return the parameters that the user has declared, with those marked that differ from run to run."""
    parameters = [Parameter.parse(text) for entry in law.params or () for text in entry.split(",")]
    names, per_run = [p.name for p in parameters], law.per_run or []
    _check_distinct(names, "--param")
    for name in names:
        if variables.symbol_named(name) is not None or name in variables.observed:
            raise InputError(f"The parameter {name!r} has the name of a column or a state. Choose another.")
    for name in per_run:
        if name not in names:
            raise InputError(
                f"--per-run takes a name from --param, not {name!r}. {describe_choices(name, names)}"
            )
    if per_run and len(variables.axes) > 1:
        raise InputError("--per-run is for series. Fit the runs of a field one by one.")
    if per_run and runs < 2:
        raise InputError("--per-run needs several runs: give more files, or name their column with --run.")
    return [replace(p, role=PER_RUN) if p.name in per_run else p for p in parameters]


def _parse_equations(
    texts: Mapping[str, str], variables: Variables, parameters: Sequence[str]
) -> tuple[dict[str, Expr], frozenset[str]]:
    """Return each right-hand side without its `?`, and the states whose equation has no `?`."""
    known_parts, fully_written = {}, set()
    for state, text in texts.items():
        right_hand_side = parse_term(text, variables, [*parameters, UNKNOWN_PART.name])
        known = right_hand_side.xreplace({UNKNOWN_PART: sympy.S.Zero})
        if UNKNOWN_PART not in right_hand_side.free_symbols:
            fully_written.add(state)
        elif right_hand_side - known not in (UNKNOWN_PART, -UNKNOWN_PART):
            raise InputError(
                f"In {text[:80]!r}, the ? has to stand by itself, added once to the other terms."
            )
        variables.check_derivative_orders(known, text)
        known_parts[state] = known
    unwritten = [state for state in variables.states if state not in texts]
    if texts and unwritten:
        log.info(
            "No equation is written for %s, so it is discovered. --inputs and --states change that.",
            ", ".join(unwritten),
        )
    return known_parts, frozenset(fully_written)


def _parse_output(column: str, text: str, variables: Variables, parameters: Sequence[str]) -> Expr:
    """Return the function of the states that a column measures."""
    output = parse_term(text, variables, parameters)
    variables.check_derivative_orders(output, text)
    if not output.free_symbols & set(variables.state_vector):
        raise InputError(f"{column} = {text[:80]} does not depend on any state.")
    return output


def _parse_initial_states(
    entries: Iterable[str], variables: Variables, parameters: Sequence[str]
) -> dict[Symbol, Expr]:
    """Return the initial values that the user has stated, which may use parameters and inputs."""
    pairs = [
        _split_equation(text, "--initial", example="S=760") for entry in entries for text in entry.split(",")
    ]
    _check_distinct([name for name, _ in pairs], "--initial")
    if pairs and len(variables.axes) > 1:
        raise InputError("--initial is for series. A field's start is fitted to its samples.")
    initial_states, states = {}, [x.name for x in variables.state_vector]
    for name, text in pairs:
        if name not in states:
            raise InputError(f"--initial takes a state, not {name!r}. {describe_choices(name, states)}")
        value = parse_term(text, variables, parameters)
        forbidden = {x.name for x in value.free_symbols} - {*parameters, *variables.inputs}
        if forbidden:
            raise InputError(f"The start of {name} may use parameters and inputs, but not {min(forbidden)}.")
        initial_states[Symbol(name)] = value
    return initial_states


def _prepared_initial_states(observations: Observations, variables: Variables) -> dict[Symbol, Expr]:
    """Return the measured states' first values if they were prepared and all runs agree, and else nothing.

    Prepared values were set by the experimenter and not measured. They show by being round, as 1 and 0 are.
    """
    names = [state for state in variables.states if state in observations.states]
    samples_by_run = [[run.states[name] for name in names] for run in observations.runs]
    first_rows = {tuple(state.values[0] for state in samples) for samples in samples_by_run}
    if len(variables.axes) > 1 or len(first_rows) > 1:
        return {}
    for run, samples in zip(observations.runs, samples_by_run):
        start_time, first_times = run.box[0, 0], [state.coords[0, 0] for state in samples]
        begins_late = any(time > start_time for time in first_times)
        if begins_late or not begin_with_prepared_values([state.values for state in samples]):
            return {}
    return {Symbol(name): sympy.Float(state.values[0]) for name, state in zip(names, samples_by_run[0])}


def _check_equations_reach_data(written: Written, observations: Observations) -> None:
    """Raise an `InputError` if no written equation affects a column. Most often a name is then misspelt."""
    variables, equations = written.variables, written.right_hand_sides

    def states_in(expressions: Iterable[Expr]) -> set[str | None]:
        return {variables.state_of(x) for expression in expressions for x in expression.free_symbols}

    affecting_data = states_in(written.outputs) | set(observations.states)
    for _ in variables.states:  # no chain of influence is longer than the number of states
        affecting_data |= states_in(rhs for state, rhs in equations.items() if state in affecting_data)
    if equations and not affecting_data & equations.keys():
        name = next(iter(equations))
        raise InputError(
            f"{name!r} has no column, and nothing that is measured depends on it. Name its column, as in "
            f"--states {name}=COLUMN, or use --observe. {describe_choices(name, observations.states)}"
        )
