"""Pairing of the runs of the fidelity levels that are the same experiment, by label or else in order.

The top level is that of the highest fidelity. Where a lower level lacks a run, it gets an empty one.
"""

import logging
from collections.abc import Sequence

from mfsindy.data.names import listed, normalise_label
from mfsindy.data.observations import Run

log = logging.getLogger(__name__)


def paired(
    lower: Sequence[tuple[str, Sequence[Run]]], top: Sequence[Run], notes: list[str]
) -> tuple[tuple[Run, ...], ...]:
    """Return the levels, lowest first, each with the top level's runs in its order and then any others.

    `lower` has the name of each level's first source, and its runs. The other runs are in the same order at
    all lower levels.
    """
    matches = [_match_to_top(runs, top, name, notes) for name, runs in lower]
    unmatched_by_level = [_by_label_or_index(unmatched) for _, unmatched in matches]
    keys = dict.fromkeys(key for unmatched in unmatched_by_level for key in unmatched)
    levels = [
        (*matched, *(unmatched.get(key, Run({})) for key in keys))
        for (matched, _), unmatched in zip(matches, unmatched_by_level)
    ]
    return (*levels, tuple(top))


def _by_label_or_index(runs: Sequence[Run]) -> dict[str | int, Run]:
    """Return the runs by their labels if each has a different one, and else by their indices."""
    distinct = len({run.label for run in runs} - {""}) == len(runs)
    return {run.label if distinct else i: run for i, run in enumerate(runs)}


def _match_to_top(
    lower: Sequence[Run], top: Sequence[Run], name: str, notes: list[str]
) -> tuple[list[Run], list[Run]]:
    """Return a lower level's run for each run of the top level, and its remaining runs."""
    for key in (normalise_label, str):  # the second for labels that are told apart by their case
        by_label = {key(run.label): run for run in lower}
        wanted = [key(run.label) for run in top]
        distinct = len(by_label) == len(lower) and len(set(wanted)) == len({run.label for run in top})
        if distinct and all(run.label for run in (*lower, *top)) and by_label.keys() & set(wanted):
            if unmatched := [run for label, run in by_label.items() if label not in wanted]:
                labels = listed(run.label for run in unmatched)
                log.info(
                    "In %s, these runs have no high-fidelity run, and only inform its law: %s.", name, labels
                )
            return [by_label.get(label, Run({})) for label in wanted], unmatched
    if len(lower) != len(top):
        notes.append(
            f"The low-fidelity data in {name} has {len(lower)} runs and the high-fidelity data {len(top)}, "
            f"and no labels match. The first {min(len(lower), len(top))} are paired in order; a run column "
            "(--run) says which belong together."
        )
        log.warning("%s", notes[-1])
    padding = [Run({})] * max(len(top) - len(lower), 0)
    return [*lower[: len(top)], *padding], list(lower[len(top) :])
