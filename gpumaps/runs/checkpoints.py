"""Keeping a fit's progress on disk, and going on from it. docs/reference/formats.md lists the files.

The state has these entries:

settings
    The resolved config by dotted keys, without those that may change. An absent argument of the method has its default.
data
    A hash of the preprocessed rows, and another of the labels if the fit is supervised.
software, seconds
    The versions of gpumaps and torch with the number of threads, and the time spent so far.
merges_repeats, plan_version
    The defaults under which the fit began. If absent, they are False and 1.
trainers
    The `Trainer.state_dict` of each stage begun. A shared trainer has the state of ranks 1 and up in ``other_ranks``.

Schedules and random draws follow from the seed and the step, so no generator or place in a stream is stored.
A graph's file has the fields of its ``neighbors``, and repeats ``settings`` and ``data`` under ``run``.
"""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gpumaps import __version__
from gpumaps.config.method import default_arguments
from gpumaps.graph import Neighbors
from gpumaps.io.atomic import PARTIAL
from gpumaps.io.features.pretrained import Pretrained
from gpumaps.io.safetensors_file import read_saved, write_saved
from gpumaps.neighbors.index import Index
from gpumaps.runs.steps.features import Features
from gpumaps.runtime.checkpointing import Checkpointer, Defaults
from gpumaps.runtime.ranks import Ranks
from gpumaps.runtime.settings import thread_count
from gpumaps.runtime.signals import Stop
from gpumaps.training import Trainer
from gpumaps.training.trainer import READING_INTERVAL

KIND, VERSION = "checkpoint", 1
STATE = Path("checkpoint", "state.safetensors")
_VECTORS = STATE.with_name("vectors.safetensors")
_SECONDS_BETWEEN = 60.0
_WORK_PER_SAVE = 20
# The fingerprint of the rows stands for their paths, so that files may move. A checkpoint keeps its own plan_version.
_FREE_TO_CHANGE = ("output", "checkpoint_every", "logger", "plan_version", "data.path", "data.labels", "data.images")
_SETTINGS_ADDED_SINCE = {"ranks": 1, "data.rules": 1, "data.transpose": False, "data.edges": False}


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or another signal, after which there is a checkpoint to go on from."""


class Checkpoints(Checkpointer):
    """The checkpoints of one run, whose resolved config is `config`. `fingerprint` stands for its rows.

    It `inherits` one that the folder had when the run began. Any that appears later is another run's.
    """

    def __init__(
        self, folder: Path, config: dict[str, Any], fingerprint: str, ranks: Ranks, stop: Stop, inherits: bool
    ) -> None:
        self.path, self.every = folder / STATE, config.get("checkpoint_every")
        self.plan_version, self.defaults = config["plan_version"], defaults_of(config["plan_version"])
        self.identity: dict[str, Any] = {"settings": settings_of(config), "data": fingerprint}
        self._ranks, self._rank = ranks, ranks.rank
        self.identity["settings"]["ranks"] = ranks.size
        self.software = {"gpumaps": __version__, "torch": str(torch.__version__), "threads": thread_count()}
        self.is_on_disk = False
        self._trainers: dict[str, dict[str, Any]] = {}  # By stage, in order.
        self._unwritten_graphs: dict[int, Neighbors] = {}
        self._unwritten_vectors: dict[str, Any] | None = None
        self._n_searches = 0
        self._stop, self._is_resumed = stop, False
        self._owns_folder = inherits or (self.path.parent.exists() and not self.path.exists())
        self._earlier_seconds, self._started = 0.0, time.perf_counter()
        self._next_save = self._started + _SECONDS_BETWEEN

    @property
    def seconds(self) -> float:
        """The time spent on the fit, in this attempt and in what was kept of earlier ones."""
        return self._earlier_seconds + time.perf_counter() - self._started

    def keep_vectors(self, features: Features) -> None:
        """Save a pretrained model's vectors with the next checkpoint, as they may cost more than the fit."""
        if features.model is not None:
            self._unwritten_vectors = {"model": features.model.model_dump(), "vectors": features.vectors}

    def check_same_on_all_ranks(self) -> None:
        """Refuse ranks that were started, as on several machines they can be, with unlike settings or data."""
        identities = self._ranks.objects(self.identity)
        for rank, other in enumerate(identities):
            change = changed_setting(identities[0]["settings"], other["settings"])
            if change or other["data"] != identities[0]["data"]:
                raise ValueError(f"Rank {rank} has another run than rank 0: {change or 'the data differ'}.")

    def resume(self) -> str:
        """Take up the checkpoint on disk, unless it is another run's, and say how far it had come."""
        cure = "or start again with --overwrite in place of --resume."
        try:
            saved = self._ranks.on_first(partial(read_saved, self.path, KIND, VERSION))
            change = changed_setting(self._completed(saved)["settings"], self.identity["settings"])
            same_data, software = saved["data"] == self.identity["data"], saved["software"]
            self._trainers = {state["stage"]: state for state in _on_host(saved["trainers"])}
            self._earlier_seconds = saved["seconds"]
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"Cannot resume: {error} Restore the checkpoint, {cure}") from error
        if change:
            raise ValueError(f"Cannot resume: {change}. Change it back, {cure}")
        if not same_data:
            raise ValueError(f"Cannot resume: the data have changed since the checkpoint. Restore them, {cure}")
        if change := changed_setting(software, self.software):
            warnings.warn(f"The map may differ from an unbroken run's: {change}.", stacklevel=2)
        self.is_on_disk = self._is_resumed = True
        self.plan_version = saved.get("plan_version", 1)
        self.defaults = defaults_of(self.plan_version, saved.get("merges_repeats", False))
        if not self._trainers:
            return "Resuming before the first step."
        *_, last = self._trainers.values()
        return f"Resuming the {last['stage']} after step {last['step']:,}."

    @contextmanager
    def following(self, estimator: Any) -> Iterator[None]:
        """Follow the searches and the trainers of the estimator's fit within this block."""
        estimator._checkpointer = self
        try:
            yield
            # Marks the run as unfinished while its files are written. A short run's graph is not worth the writing.
            self._unwritten_graphs.clear()
            self._save()
        except Interrupted:
            raise
        except KeyboardInterrupt:
            if self._trainers or self._unwritten_graphs:
                self._save()
            if self.is_on_disk:
                raise Interrupted from None
            raise
        except FloatingPointError:
            if self.is_on_disk:  # Going on would only fail again.
                self.remove()
            raise
        finally:
            self._stop.can_wait = False
            del estimator._checkpointer

    def remove(self) -> None:
        """Remove this run's checkpoint, with whatever a kill left half written, and nothing else."""
        if self._rank or not self._owns_folder:
            return
        for pattern in ("graph-*.safetensors", f"{PARTIAL}*", ".tmp*", _VECTORS.name, STATE.name):
            for path in self.path.parent.glob(pattern):
                with suppress(OSError):
                    path.unlink()
        with suppress(OSError):
            self.path.parent.rmdir()

    def begin(self, trainer: Trainer) -> None:
        if state := self._trainers.get(trainer.stage):
            try:
                trainer.load_state_dict([state, *state.get("other_ranks", ())][trainer.ranks.rank])
            except (RuntimeError, KeyError, IndexError, ValueError) as error:
                raise ValueError(f"{self.path} does not fit this run. Start again with --overwrite.") from error
        self._stop.can_wait = True  # A step that is cut short cannot be saved.

    def after_step(self, trainer: Trainer) -> None:
        is_due = trainer.step % self.every == 0 if self.every else time.perf_counter() >= self._next_save
        if trainer.ranks.size > 1 and trainer.step % READING_INTERVAL and not (self.every and is_due):
            return  # Ranks have a clock and signals each, and compare them only now and then.
        is_due, is_stopping = self._agreed(trainer, is_due)
        if is_due or is_stopping:
            self._note(trainer, is_due, is_stopping)

    def end(self, trainer: Trainer) -> None:
        self._note(trainer, *self._agreed(trainer, time.perf_counter() >= self._next_save))
        self._stop.can_wait = False

    def _agreed(self, trainer: Trainer, is_due: bool) -> list[bool]:
        """Whether to save, by the clock of rank 0, and whether to stop."""
        return trainer.ranks.any(is_due and not self._rank, self._stop.is_requested)

    def _note(self, trainer: Trainer, save: bool, stop: bool) -> None:
        state = deepcopy(trainer.state_dict())
        state["other_ranks"] = trainer.ranks.collect(_on_host(state) if self._rank else None)[1:]
        self._trainers[trainer.stage] = state
        if save or stop:
            self._save()
        if stop or (self._stop.is_requested and trainer.ranks.size == 1):  # It may have come during the save.
            # The others wait for the file, as torchrun ends rank 0 once any of them has left.
            (self.is_on_disk,) = trainer.ranks.any(self.is_on_disk and not trainer.ranks.rank)
            raise Interrupted if self.is_on_disk else KeyboardInterrupt

    def search(self, index: Index, k: int) -> Neighbors:
        number, self._n_searches = self._n_searches, self._n_searches + 1
        if self._is_resumed:
            with suppress(ValueError, KeyError, TypeError):  # A graph that is lost is only searched for again.
                saved = read_saved(self._graph_path(number), KIND, VERSION)
                is_of_this_run = self._completed(saved["run"]) == self.identity
                if is_of_this_run and saved["neighbors"]["indices"].shape == (index.n, k):
                    return Neighbors(**_on_host(saved["neighbors"])).to(index.device)
        found = self._unwritten_graphs[number] = index.neighbors(k)
        if time.perf_counter() >= self._next_save:
            self._save()
        return found

    def _completed(self, identity: dict[str, Any]) -> dict[str, Any]:
        """A stored run, with the settings that were added since at the values that keep the earlier behaviour."""
        settings = self.identity["settings"]
        defaults = {f"method.{name}": value for name, value in default_arguments(settings["method.name"]).items()}
        absent = {key: value for key, value in defaults.items() if key in settings and settings[key] == value}
        return identity | {"settings": _SETTINGS_ADDED_SINCE | absent | identity["settings"]}

    def _graph_path(self, number: int) -> Path:
        return self.path.with_name(f"graph-{number}.safetensors")

    def _save(self) -> None:
        if self._rank:
            return
        start = time.perf_counter()
        trainers = list(self._trainers.values())
        state = self.identity | {"software": self.software, "seconds": self.seconds, "trainers": trainers}
        state |= {"merges_repeats": self.defaults.merges_duplicates, "plan_version": self.plan_version}
        try:
            self.path.parent.mkdir(parents=True, exist_ok=self._owns_folder)
            self._owns_folder = True
            if not self.is_on_disk:  # Those of a run that this one replaces must not pass for its own.
                self.path.with_name(_VECTORS.name).unlink(missing_ok=True)
            write_saved(self.path, KIND, VERSION, state)
            self.is_on_disk = True
            if self._unwritten_vectors is not None:
                write_saved(self.path.with_name(_VECTORS.name), KIND, VERSION, self._unwritten_vectors)
                self._unwritten_vectors = None
            for number, graph in list(self._unwritten_graphs.items()):
                write_saved(self._graph_path(number), KIND, VERSION, {"run": self.identity, "neighbors": vars(graph)})
                del self._unwritten_graphs[number]
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            if isinstance(error, FileExistsError) and not self._owns_folder:
                cause = f"another run keeps its own in {self.path.parent}. Give each run an output folder."
            warnings.warn(f"A checkpoint could not be written: {cause}", stacklevel=1)
        now = time.perf_counter()
        self._next_save = now + max(_SECONDS_BETWEEN, _WORK_PER_SAVE * (now - start))


def defaults_of(plan_version: int, merges_duplicates: bool = True) -> Defaults:
    """What a config's or a checkpoint's `plan_version` stands for."""
    return Defaults(
        merges_duplicates,
        anchor_heads=plan_version > 1,
        short_plan_for_large_mapit=plan_version > 1,
        adapts_mapit_pull=plan_version > 2,
        layout_between_neighbors=plan_version > 2,
        classes_start_apart=plan_version > 2,
        pins_have_followers=plan_version > 2,
    )


def stored_rules(folder: Path) -> int:
    """The rules by which the run of this folder's checkpoint read its table."""
    return read_saved(folder / STATE, KIND, VERSION)["settings"].get("data.rules", 1)


def stored_vectors(folder: Path) -> Features | None:
    """The pretrained model and the vectors that this folder's checkpoint has. Lost ones are only computed again."""
    with suppress(ValueError, KeyError, TypeError):
        saved = read_saved(folder / _VECTORS, KIND, VERSION)
        return Features(None, Pretrained(**saved["model"]), saved["vectors"])
    return None


def settings_of(config: dict[str, Any]) -> dict[str, Any]:
    """The keys of a resolved config that decide the map, by their dotted names."""
    flat = {key: value for key, value in config.items() if not isinstance(value, dict)}
    flat |= {f"{section}.{key}": value for section in ("data", "method") for key, value in config[section].items()}
    return {key: value for key, value in flat.items() if key not in _FREE_TO_CHANGE}


def changed_setting(before: dict[str, Any], now: dict[str, Any]) -> str | None:
    """The first difference, in words."""
    for key in before | now:
        old, new = before.get(key), now.get(key)
        if old != new and repr(old) != repr(new):  # NaN marks a free row in `pinned`.
            return f"{key} was {old!r:.60} and is now {new!r:.60}"
    return None


def _on_host(value: Any) -> Any:
    """With every array and tensor in it as a tensor on the CPU."""
    if isinstance(value, torch.Tensor):
        return value.cpu()
    if isinstance(value, np.ndarray):
        return torch.tensor(value, device="cpu")
    if isinstance(value, dict):
        return {key: _on_host(part) for key, part in value.items()}
    return type(value)(map(_on_host, value)) if isinstance(value, list | tuple) else value
