"""Which runs of the fidelity levels are the same experiment."""

import logging
from collections.abc import Sequence

from mfsindy.data.names import folded, listed
from mfsindy.data.observations import Run

log = logging.getLogger(__name__)


def paired(
    lower: Sequence[tuple[str, Sequence[Run]]], top: Sequence[Run], notes: list[str]
) -> tuple[tuple[Run, ...], ...]:
    """The levels, lowest first, each with the top level's runs in its order and then any others.

    `lower` has the name of each level's first source, and its runs.
    """
    matched = [_matched(runs, top, name, notes) for name, runs in lower]
    others = [_by_name(rest) for _, rest in matched]
    names = dict.fromkeys(name for own in others for name in own)
    levels = [(*runs, *(own.get(name, Run({})) for name in names)) for (runs, _), own in zip(matched, others)]
    return (*levels, tuple(top))


def _by_name(runs: Sequence[Run]) -> dict[str | int, Run]:
    distinct = len({run.label for run in runs} - {""}) == len(runs)
    return {run.label if distinct else i: run for i, run in enumerate(runs)}


def _matched(
    lower: Sequence[Run], top: Sequence[Run], name: str, notes: list[str]
) -> tuple[list[Run], list[Run]]:
    """A lower level's run for each run of the top level, by label or else in order, and its other runs."""
    for key in (folded, str):  # the second for labels that are told apart by their case
        by_label = {key(run.label): run for run in lower}
        wanted = [key(run.label) for run in top]
        distinct = len(by_label) == len(lower) and len(set(wanted)) == len({run.label for run in top})
        if distinct and all(run.label for run in (*lower, *top)) and by_label.keys() & set(wanted):
            if rest := [run for label, run in by_label.items() if label not in wanted]:
                labels = listed(run.label for run in rest)
                log.info(
                    "In %s, these runs have no high-fidelity run, and only inform its law: %s.", name, labels
                )
            return [by_label.get(label, Run({})) for label in wanted], rest
    if len(lower) != len(top):
        notes.append(
            f"The low-fidelity data in {name} has {len(lower)} runs and the high-fidelity data {len(top)}, "
            f"and no labels match. The first {min(len(lower), len(top))} are paired in order; a run column "
            "(--run) says which belong together."
        )
        log.warning("%s", notes[-1])
    return [*lower[: len(top)], *[Run({})] * (len(top) - len(lower))], list(lower[len(top) :])
