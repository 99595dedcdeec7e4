"""Recognising the columns that belong to one quantity: its replicates, mean and standard deviations.

They are known by affixes of their names, as in `A_rep1`, `A_mean` and `sigma_A`. The stem is the name without
the affix. SD is the standard deviation, and SEM the standard error of the mean.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from mfsindy.data.names import find, listed
from mfsindy.data.observations import Array
from mfsindy.data.reading.options import Caution

REPLICATE_LABEL = re.compile(r"(?i)rep|repl|replicate|replica|repeat")
_SD = "s_?d|std|st_?dev|std_?dev|standard_deviation"
_SEM = "s_?e_?m|std_?err|std_error|standard_error"
_DEVIATION = f"{_SD}|{_SEM}|se|err|error|sigma|unc|uncertainty"
_MEAN = "mean|avg|average"
_REPLICATE = r"(?:rep|repl|replicate|replica|repeat)_?\d+"
_TOTAL = re.compile(r"(?i)total|sum")
_FEWEST_PAIRS = 8  # from which the noise of two columns can be judged
_AGREEMENT = 2.0  # a difference this many times its noise still looks like that of replicates


def deviation_suffix(heading: str) -> str | None:
    """Return `sd` or `sem` for a heading such as `SD`, which describes the values to its left.

    Alone, `error` or `sigma` may well be a state, and `Se` is selenium. pandas numbers repeated headings.
    """
    for suffix, pattern in (("sd", f"(?i:{_SD})"), ("sem", f"SE|se|S_E|(?i:{_SEM})")):
        if re.fullmatch(rf"({pattern})(_\d+)?", heading):
            return suffix
    return None


def is_statistic(heading: str) -> bool:
    """Return whether a heading such as `Mean`, `SD` or `Rep 1` says what a column holds, but not of what."""
    return bool(deviation_suffix(heading) or re.fullmatch(f"(?i){_MEAN}|{_REPLICATE}", heading))


def _stem(name: str, affix: str) -> str | None:
    """Return the name without a prefix or suffix that matches `affix`, or None if it has neither."""
    match = re.fullmatch(rf"(?i)(.+?)_(?:{affix})|(?:{affix})_(.+)", name)
    if match is None:
        return None
    return match[1] or match[2]


def replicates(names: Sequence[str]) -> dict[str, list[str]]:
    """Return the quantities that have several columns such as `A_rep1` and `A_rep2`, with those columns."""
    by_stem = defaultdict(list)
    for name in names:
        if stem := _stem(name, _REPLICATE):
            by_stem[stem].append(name)
        elif re.fullmatch(f"(?i){_REPLICATE}", name):
            by_stem["x"].append(name)  # the table does not name the quantity
    return {stem: columns for stem, columns in by_stem.items() if len(columns) > 1}


def summaries(quantity: str, names: Sequence[str]) -> list[str]:
    """Return the columns that hold the mean or the spread of a quantity's replicates."""
    pattern = rf"({re.escape(quantity)}|(?i:{_MEAN}))"
    stems = {name: _stem(name, _DEVIATION) or name for name in names}
    return [name for name, stem in stems.items() if re.fullmatch(pattern, _stem(stem, _MEAN) or stem)]


def deviations(names: Sequence[str]) -> dict[str, str]:
    """Return for each column such as `A_sd` the column of values that it describes: `A`, or `A_mean`."""
    means = {stem: name for name in names if (stem := _stem(name, _MEAN))}
    described = {}
    for name in names:
        if stem := _stem(name, _DEVIATION):
            values = find(stem, names) or means.get(stem)
            if values:
                described[name] = values
    return described


def preferred(deviations: Sequence[str]) -> str:
    """Return the column of deviations to use: an SEM if there is one, since the values are then means."""
    return next((name for name in deviations if _stem(name, f"{_SEM}|se")), deviations[0])


def totals(values: Mapping[str, Array], times: Array) -> list[str]:
    """Return the columns such as `Total` that were computed as the sum of the others, and not measured."""

    def is_sum(name: str) -> bool:
        others = np.nansum([x for other, x in values.items() if other != name], 0)
        # A spreadsheet's automatic sum takes in the time as well.
        return any(np.allclose(values[name], total, rtol=1e-6, atol=0) for total in (others, others + times))

    return list(filter(is_sum, filter(_TOTAL.fullmatch, values)))


def look_like_replicates(values: Mapping[str, Array]) -> list[Caution]:
    """Return a warning for each set of columns such as `A1` and `A2` that differ by no more than noise.

    The rows are in the order of time. Second differences remove a smooth signal, and those of white noise
    have six times its variance. The difference also has to be small beside the signal itself.
    """
    numbered = defaultdict(list)
    for name in values:
        if match := re.fullmatch(r"(.+?)_?\d+", name):
            numbered[match[1]].append(name)

    def agree(one: str, other: str) -> bool:
        difference = values[one] - values[other]
        difference = difference[~np.isnan(difference)]
        if len(difference) < _FEWEST_PAIRS or np.var(difference) > 0.1 * np.nanvar(values[one]):
            return False
        return bool(np.mean(difference**2) < _AGREEMENT**2 * np.mean(np.diff(difference, 2) ** 2) / 6)

    return [
        Caution(
            f"{listed(names)} agree to within their noise, and are read as separate states. If they are "
            f"replicates, head them {stem}_rep1, {stem}_rep2 and so on"
        )
        for stem, names in numbered.items()
        if len(names) > 1 and all(itertools.starmap(agree, itertools.pairwise(names)))
    ]
