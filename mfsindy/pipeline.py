"""The steps from a config to a result, which the Python function and all commands take.

The data is read and checked, and the library of candidate terms is built. Then a surrogate, which is a
Gaussian process, is trained for each state at each fidelity level. When the last level has been trained, a
Lightning callback discovers the law and publishes it.
"""

import hashlib
import json
import logging
import os
import platform
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mfsindy
from mfsindy.config import PROCESS_SETTINGS, instantiate, structured
from mfsindy.data.angles import unwrap_angles
from mfsindy.data.copies import without_copies
from mfsindy.data.feedback import feedback_relations
from mfsindy.data.names import with_single_underscores
from mfsindy.data.observations import Observations
from mfsindy.data.steps import common_step
from mfsindy.datasets import load_dataset
from mfsindy.discovery.metrics import compare
from mfsindy.errors import InputError
from mfsindy.interruptions import memory_errors, propagate_signal_errors
from mfsindy.model.candidates.building import LibrarySettings, build_library, within_resolvable_orders
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.stoichiometry import with_flows
from mfsindy.model.measurement.statements import MeasurementSettings
from mfsindy.model.terms.parser import parse_term
from mfsindy.model.terms.variables import Variables
from mfsindy.model.written import LawSettings, Written
from mfsindy.postprocess.law.equations import Equation
from mfsindy.postprocess.store import storage
from mfsindy.result import Result
from mfsindy.systems.system import Truth
from mfsindy.training.publishing import Publisher
from mfsindy.training.settings import LoggerSettings, MethodSettings, TrainerSettings
from mfsindy.training.tracking import Tracker

if TYPE_CHECKING:
    from mfsindy.training.fit import Training

log = logging.getLogger(__name__)


@dataclass
class Settings:
    """The whole config, checked. The groups typed `Any` are checked where they are used."""

    dataset: Any
    fidelity: Any
    kernel: Any
    library: LibrarySettings
    method: MethodSettings
    trainer: TrainerSettings
    logger: LoggerSettings
    seed: int
    overwrite: bool
    checkpoint: str | None
    report: bool
    measurement: MeasurementSettings = field(default_factory=MeasurementSettings)
    law: LawSettings = field(default_factory=LawSettings)

    def __post_init__(self) -> None:
        if self.seed < 0:
            raise InputError(f"The seed must be zero or more, not {self.seed}.")


@contextmanager
def _one_at_a_time() -> Iterator[None]:
    """Make threads take turns, since training changes settings of the whole process."""
    with PROCESS_SETTINGS:
        yield


@_one_at_a_time()
@propagate_signal_errors()
@memory_errors()
def run(
    config: Mapping[str, Any],
    folder: Path | None,
    *,
    objective: bool = False,
    worker: int = 0,
    wandb_in_subprocess: bool = False,
    announce: Callable[[Result], None] | None = None,
) -> Result:
    """Return the result for a config, and write it to `folder` unless that is None.

    `config` is resolved and plain, and its dataset may hold Python objects in place of paths. With
    `objective`, the result gets the number that a sweep minimises. `worker` numbers a job that runs beside
    others, and picks its GPU. With `wandb_in_subprocess`, another process writes an offline Weights & Biases
    log. `announce` gets the result before anything is written, so that a failure to write cannot lose it.
    """
    settings = structured(Settings, config, "")
    if folder is not None:
        storage.refuse_overwrite(folder, settings.overwrite, "--overwrite (overwrite=true)")
    observations, truth = load_dataset(settings.dataset, settings.fidelity, settings.seed)
    observations, notes = without_copies(_with_legacy_names(observations, settings))
    provenance = _provenance(config, observations)
    measurement = settings.measurement.checked(observations)
    observations, angle_notes = unwrap_angles(observations, measurement.angles)
    notes += angle_notes
    library, library_notes = _build_library(settings, observations)
    notes += library_notes
    if not library.initial_states:  # then nothing is known of the states before they are first measured
        notes += _late_start_notes(observations)
        observations = observations.from_first_samples()
    kernel = _build_kernel(settings, library, multi_fidelity=len(observations.levels) > 1)
    if folder is not None:
        _make_folder(folder)
    tracker = Tracker(
        settings.logger, provenance["config"], folder or Path(), in_subprocess=wandb_in_subprocess
    )

    # Lightning takes seconds to import, so it waits until the input has passed its checks.
    from mfsindy.training.assemble import DiscoveryContext
    from mfsindy.training.callback import DiscoveryCallback
    from mfsindy.training.devices import choose_device
    from mfsindy.training.fit import fit_levels

    device = choose_device(settings.trainer.accelerator, worker)
    if device.note:
        notes.append(device.note)
    for note in notes:
        log.warning("%s", note)
    training = _plan_training(settings, kernel, provenance, folder, observations)
    training = replace(training, device=device)
    if library.variables.discrete:  # a map need not be smooth, so no surrogate can tell its outliers
        training = replace(training, settings=replace(settings.trainer, outliers=False))
    compare_with_truth = partial(_compare_with_truth, library.variables, truth) if truth else None
    context = DiscoveryContext(
        observations,
        library,
        measurement.hold or [],
        provenance,
        [*notes, *observations.notes],
        compare_with_truth,
    )
    publisher = Publisher(announce, folder, tracker, settings.report)
    callback = DiscoveryCallback(context, settings.method, measurement, publisher, settings.seed, objective)
    with tracker:
        fit_levels(observations, training, [callback], tracker.log_metrics)
    assert callback.result is not None
    return callback.result


def _with_legacy_names(observations: Observations, settings: Settings) -> Observations:
    """Return the observations, with a column under its name in mfsindy 0.1 if the settings only use that.

    That release read the heading `a__b` as `a_b`.
    """
    flags = {key: settings.dataset.get(key) for key in ("states", "inputs")}
    words = re.findall(r"\w+", repr([settings.law, settings.library, flags]))
    names = observations.states + observations.inputs

    def is_used(name: str) -> bool:
        return any(word == name or word.startswith(f"{name}_t") for word in words)

    legacy = {
        name: with_single_underscores(name)
        for name in names
        if with_single_underscores(name) not in names and not is_used(name)
    }
    return observations.renamed({name: old for name, old in legacy.items() if is_used(old)})


def _build_library(settings: Settings, observations: Observations) -> tuple[Library, tuple[str, ...]]:
    """Return the library, and notes on what it takes for granted."""
    written = Written.of(observations, settings.law, settings.library.time_order)
    # A user who excludes terms may want the law in terms of the input.
    if settings.method.name != "paper" and not settings.library.exclude:
        at_each_level = [feedback_relations(runs) for runs in observations.levels]
        feedback = tuple(name for name in observations.inputs if all(name in x for x in at_each_level))
        written = replace(written, variables=replace(written.variables, feedback=feedback))
    library = build_library(written.variables, settings.library, written)
    if settings.library.derivatives is None and not settings.library.terms:
        library = within_resolvable_orders(library, observations.position_counts)
    if written.variables.discrete:
        common_step(observations)  # for its error, if a map's samples have no common step
    if settings.method.name == "paper" and (
        library.parameters or library.outputs or written.conserved or settings.library.reactions
    ):
        raise InputError(
            "The paper's method only fits coefficients. Parameters, unmeasured states, conserved sums and "
            "reactions need the joint fit."
        )
    return with_flows(library, written.conserved, reactions=bool(settings.library.reactions)), written.notes


def _late_start_notes(observations: Observations) -> list[str]:
    """Return a note on the runs of a series whose first rows hold no sample of any state."""
    late = [
        f"{run.label or f'run {i}'} at {first.box[0, 0]:.6g}"
        for i, (run, first) in enumerate(zip(observations.runs, observations.from_first_samples().runs))
        if run.start < first.box[0, 0] and len(observations.axes) == 1
    ]
    if not late:
        return []
    return [f"No start is stated (--initial), so these runs begin at their first sample: {', '.join(late)}."]


def _build_kernel(settings: Settings, library: Library, *, multi_fidelity: bool) -> Any:
    """Return the configured kernel, or raise InputError if it is too rough for the library's derivatives."""
    from mfsindy.gp.kernels import Kernel

    kernel = instantiate(settings.kernel, "kernel")
    if not isinstance(kernel, Kernel):
        raise InputError(f"kernel must give a mfsindy.gp.kernels.Kernel, not a {type(kernel).__name__}.")
    order = max(library.highest_orders)
    if multi_fidelity:  # through the lower level's mean, a mixed derivative is all taken along one input
        order = max(order, *(sum(orders) for _, orders in library.state_derivatives.values()))
    kernel.check_order(order)
    return kernel


def _make_folder(folder: Path) -> None:
    """Create the output folder. A bad path is an InputError, and any other failure only a warning."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (PermissionError, NotADirectoryError, FileNotFoundError) as error:
        raise InputError(f"Cannot create the output folder {folder}: {error.strerror}.") from error
    except OSError as error:  # a full disk; the equations can still be printed
        log.warning("Cannot create the output folder %s: %s.", folder, error.strerror)


def _plan_training(
    settings: Settings,
    kernel: Any,
    provenance: Mapping[str, Any],
    folder: Path | None,
    observations: Observations,
) -> "Training":
    """Return how to train the surrogates, and where their checkpoints are read and written."""
    from mfsindy.training.checkpoints import checkpoint_path
    from mfsindy.training.fit import Training

    resume_from = None if settings.overwrite else folder
    if settings.checkpoint is not None:
        resume_from = Path(settings.checkpoint).expanduser()
        needed = checkpoint_path(resume_from, len(observations.levels) - 1)
        if not needed.exists():
            raise InputError(
                f"There is no checkpoint {needed}. Expected the output folder of a run on the same data."
            )
    return Training(
        kernel,
        instantiate(settings.trainer.optimizer, "trainer.optimizer"),
        settings.trainer,
        settings.seed,
        always_multi_fidelity=settings.method.name == "paper",
        save_to=folder,
        resume_from=resume_from,
        fingerprints=_fingerprints(settings.seed, provenance["config"], observations),
    )


def _fingerprints(seed: int, config: Mapping[str, Any], observations: Observations) -> list[str]:
    """Return the hash of all that training depends on, and then any other that a checkpoint may have."""
    ignored = ("accelerator", "checkpoint_every")
    trainer = {key: value for key, value in config["trainer"].items() if key not in ignored}
    datasets = [observations]
    if len(observations.levels[0]) > len(observations.runs):
        datasets.append(
            observations.without_unpaired_runs
        )  # earlier releases left out the runs that only a lower level has
    texts = [json.dumps([data.digest, seed, config["kernel"], trainer], sort_keys=True) for data in datasets]
    return [hashlib.sha256(text.encode()).hexdigest() for text in texts]


def _source_record(source: Any) -> Any:
    """Return a path as text, and for data that was passed in memory the name of its type."""
    if isinstance(source, list | tuple):
        return [_source_record(item) for item in source]
    return os.fspath(source) if isinstance(source, str | os.PathLike) else f"<{type(source).__name__}>"


def _config_record(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of the config that JSON can hold."""
    dataset = config["dataset"]
    named = {key: _source_record(dataset[key]) for key in ("files", "low") if dataset.get(key) is not None}
    return json.loads(json.dumps({**config, "dataset": {**dataset, **named}}))


@cache
def _versions() -> dict[str, str]:
    """Return the versions of the packages that a result depends on."""
    versions = {"mfsindy": mfsindy.__version__, "python": platform.python_version()}
    return versions | {
        name: version(name) for name in ("torch", "pytorch-lightning", "numpy", "scipy", "sympy")
    }


def _provenance(config: Mapping[str, Any], observations: Observations) -> dict[str, Any]:
    """Return what it takes to repeat the discovery: the seed, a hash of the data, versions and config."""
    return {
        "seed": config["seed"],
        "data_sha256": observations.digest,
        "versions": dict(_versions()),
        "config": _config_record(config),
    }


def _compare_with_truth(
    variables: Variables, truth: Truth, equations: Sequence[Equation]
) -> dict[str, float]:
    """Return the errors of the discovered coefficients against a simulator's true ones."""
    true = {(lhs, parse_term(t, variables)): c for lhs, terms in truth.items() for t, c in terms.items()}
    estimated = {(e.lhs, parse_term(t.term, variables)): t.coefficient for e in equations for t in e.terms}
    return compare(estimated, true)
