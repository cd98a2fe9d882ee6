"""One run: check, read, fit, write."""

import os
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gpumaps.config import Config, load_config
from gpumaps.config.method import build_estimator, resolved_method
from gpumaps.distributed.shared_fit import use_ranks
from gpumaps.io.features.pretrained import model_folder
from gpumaps.io.label_files import labels_file
from gpumaps.methods import Recipe
from gpumaps.runs.advice import advise
from gpumaps.runs.checkpoints import (
    STATE,
    Checkpoints,
    Interrupted,
    changed_setting,
    settings_of,
    stored_rules,
    stored_vectors,
)
from gpumaps.runs.folder import RUN_FILES, check_folder, write_folder
from gpumaps.runs.outputs import ESSENTIAL, Run
from gpumaps.runs.sources import fingerprint, fit_rows, prepare, rows_for, supervision
from gpumaps.runs.steps import Prepared, Say
from gpumaps.runs.steps.sequence import PREPROCESSING
from gpumaps.runs.streaming import placed_chunks
from gpumaps.runs.tensorboard import logging_to, require_tensorboard
from gpumaps.runtime.progress import show_progress
from gpumaps.runtime.ranks import active_ranks
from gpumaps.runtime.signals import Stop, stopping_in_order


def run(
    config: Config,
    *,
    overwrite: bool = False,
    resume: bool = False,
    distributed: bool = False,
    say: Say = lambda line: None,
    trust_code: bool = False,
) -> Path:
    """Make the map that `config` describes and write its run folder.

    Ctrl-C, SIGTERM and SIGHUP write a checkpoint before they take their usual course.

    Parameters
    ----------
    config : Config
        From `gpumaps.config.load_config` or `make_config`.
    overwrite : bool, default False
        Whether to replace an earlier run in the same folder.
    resume : bool, default False
        Whether to go on from the folder's checkpoint. If it has none, the run starts from the beginning.
    distributed : bool, default False
        Whether to share the fit among ranks, as `gpumaps.training.use_ranks` does. Only rank 0 writes and speaks.
    say : callable, optional
        Called with each line of news, such as which columns were used.
    trust_code : bool, default False
        Whether to import and run the classes that the config names.

    Returns
    -------
    Path
        The run folder.
    """
    with stopping_in_order() as stop:
        return _run(config, overwrite, resume, distributed, say, trust_code, stop)


def _run(
    config: Config, overwrite: bool, resume: bool, distributed: bool, say: Say, trust_code: bool, stop: Stop
) -> Path:
    with use_ranks() if distributed else nullcontext():
        ranks = active_ranks.get()
        writes = ranks.rank == 0
        say = say if writes else lambda line: None
        estimator = build_estimator(config, trust_code)
        if config.logger:
            require_tensorboard()
        ranks.on_first(partial(RUN_FILES.finish, config.output))
        if resume and "rules" not in config.data.model_fields_set:
            rules = ranks.on_first(partial(_rules_of_earlier_run, config.output, overwrite)) or config.data.rules
            config = config.model_copy(update={"data": config.data.model_copy(update={"rules": rules})})
        resolved = resolve(config)
        found = ranks.on_first(partial(_look_at_folder, config, resolved, overwrite, resume))
        if found == "finished":
            say(f"{config.output} is finished, so there is nothing to resume. To run it again, add --overwrite.")
            return config.output
        if not writes:
            estimator.verbose = False
        if not isinstance(estimator, Recipe):
            ranks.warn_unsharded()

        earlier = ranks.on_first(partial(stored_vectors, config.output)) if resume and found else None
        with show_progress(estimator.verbose):
            prepared = prepare(config, say, earlier)
        advise(config.data, prepared, [estimator], say)
        data, rows = prepared.data, str(prepared.steps.selection.fingerprint)
        y = supervision(config, data)
        rows = rows if y is None else f"{rows} {fingerprint(y)}"
        checkpoints = Checkpoints(config.output, resolved, rows, ranks, stop, inherits=found == "checkpoint")
        checkpoints.keep_vectors(prepared.steps.features)
        checkpoints.check_same_on_all_ranks()
        if resume:
            say(checkpoints.resume() if found else "There is no checkpoint, so the run starts from the beginning.")
            resolved["plan_version"] = checkpoints.plan_version

        say(f"Fitting {type(estimator).__name__} and drawing its map. A first run also compiles kernels ...")
        logging: AbstractContextManager[None] = nullcontext()
        if config.logger:
            shown_rows = rows_for(estimator, data), data.labels
            logging = logging_to(
                config.output / "tensorboard", estimator, *shown_rows, writes=writes, is_resumed=resume
            )
        with logging, checkpoints.following(estimator):
            Z = fit_rows(estimator, prepared, config)
            seconds = checkpoints.seconds
    if not writes:
        return config.output
    try:
        # Saved before anything is said, so that a closed terminal cannot cost the map.
        finished = finished_run(config, resolved, prepared, estimator, Z, seconds)
        folder = write_folder(finished, config.output, overwrite or found == "checkpoint")
    except KeyboardInterrupt:
        if checkpoints.is_on_disk:
            raise Interrupted from None
        raise
    checkpoints.remove()
    where = f" on {ranks.size} ranks" if ranks.size > 1 else ""
    say(f"Fitted {type(estimator).__name__} in {seconds:.1f} s{where}.")
    shown = {"picture": folder / "map.png", "report": folder / "report.html"}
    say("; ".join([f"Wrote {folder}", *(f"the {kind} is {path}" for kind, path in shown.items() if path.exists())]))
    return folder


def finished_run(
    config: Config, resolved: dict[str, Any], prepared: Prepared, estimator: Any, Z: np.ndarray, seconds: float
) -> Run:
    """What a run's folder is written from."""
    every_row = partial(placed_chunks, estimator, [config.data], prepared.steps, config)
    return Run(resolved, prepared, estimator, Z, seconds, every_row if prepared.n_streamed else None)


def _look_at_folder(
    config: Config, resolved: dict[str, Any], overwrite: bool, resume: bool
) -> Literal["finished", "checkpoint"] | None:
    """What the output folder holds of this run. A folder that may not be written is refused."""
    has_checkpoint = os.path.isfile(config.output / STATE)  # noqa: PTH113 (Path.is_file raises on a long name)
    if has_checkpoint and not (resume or overwrite):
        raise ValueError(
            f"{config.output} holds an unfinished run. Add --resume to go on with it, or --overwrite to start again."
        )
    if resume and not has_checkpoint and not overwrite and _is_finished(config.output, resolved):
        return "finished"
    inputs = [path for path in (config.data.path, labels_file(config.data.labels)) if path]
    check_folder(config.output, overwrite or has_checkpoint, inputs)
    return "checkpoint" if has_checkpoint else None


def _rules_of_earlier_run(folder: Path, overwrite: bool) -> int | None:
    """The rules by which the run to be resumed read its table, if there is such a run."""
    with suppress(ValueError, KeyError, TypeError, OSError):  # What is wrong with it is said later.
        if (folder / STATE).is_file():
            return stored_rules(folder)
        if not overwrite:
            return load_config(folder / "config.yaml").data.rules
    return None


def _is_finished(folder: Path, resolved: dict[str, Any]) -> bool:
    """Whether the folder holds this run. One with other settings is refused."""
    if not all(os.path.isfile(folder / name) for name in (*ESSENTIAL, PREPROCESSING)):  # noqa: PTH113
        return False
    earlier = load_config(folder / "config.yaml")
    if change := changed_setting(settings_of(resolve(earlier)), settings_of(resolved)):
        raise ValueError(f"{folder} holds a finished run in which {change}. Add --overwrite to replace it.")
    return True


def resolve(config: Config) -> dict[str, Any]:
    """The config with its defaults written out and its paths absolute, so that it runs from anywhere."""
    data = config.data.model_dump(mode="json", exclude_none=True)
    model = model_folder(config.data.pretrained) if config.data.pretrained else None
    for key, path in {"path": config.data.path, "labels": labels_file(config.data.labels), "pretrained": model}.items():
        if path is not None:
            data[key] = str(path.absolute())
    source = {key: data[key] for key in ("name", "path") if key in data}
    return config.model_dump(exclude={"data", "method", *(() if config.logger else ["logger"])}) | {
        "output": str(config.output.absolute()),
        "data": source | {key: value for key, value in data.items() if value != [] or key == "columns"},
        "method": resolved_method(config),
    }
