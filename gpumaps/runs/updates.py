"""Runs that have grown: the files that were added, all rows as one table, and the folder of the grown map."""

import time
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from gpumaps.config.schema import Config, Source
from gpumaps.config.yaml_text import from_yaml
from gpumaps.io import Dataset, Preprocessing
from gpumaps.io.reading import labels_file, naming
from gpumaps.methods.core.serialization import load
from gpumaps.neighbors.stacking import stack_rows
from gpumaps.runs.features import Features, Prepared, model_inputs
from gpumaps.runs.folder import UPDATES, check_folder, read_versioned, write_folder
from gpumaps.runs.outputs import Run
from gpumaps.runs.sources import Say, fingerprint_inputs, read_source, supervision
from gpumaps.runtime.progress import show_progress


class Added(BaseModel):
    """A file whose rows were added to a map: how it was read, and the SHA-256 sum of its preprocessed rows."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    data: Source
    fingerprint: str


class Updates(BaseModel):
    """The content of updates.json."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    version: Literal[1] = 1
    added: list[Added] = []

    @classmethod
    def load(cls, folder: Path) -> "Updates":
        """Those of a run, which has none if it lacks the file."""
        if not (folder / UPDATES).exists():
            return cls()
        with naming(folder / UPDATES):
            return cls.model_validate(read_versioned(folder / UPDATES))

    def save(self, path: Path) -> None:
        """Write the file."""
        path.write_text(self.model_dump_json(indent=2, exclude_none=True) + "\n", encoding="utf-8")


def read_rows(folder: Path, source: Source, steps: Preprocessing, features: Features, cure: str) -> Prepared:
    """Every row of a run's map, from `source` and the files added since. If the first has changed, say the `cure`."""
    raw = read_source(source)
    if steps.fingerprint not in (None, fingerprint_inputs(steps.apply(raw), features)):
        raise ValueError(f"The data have changed since {folder} was made. {cure}")
    for added in Updates.load(folder).added:
        path, complaint = Path(str(added.data.path)), f"Name the original in {folder / UPDATES}."
        if not path.exists():
            raise ValueError(f"{path} was added to {folder}, and is no longer there. {complaint}")
        more = read_source(added.data)
        if fingerprint_inputs(steps_for_file(steps, added.data).apply(more), features) != added.fingerprint:
            raise ValueError(f"{path} has changed since it was added to {folder}. {complaint}")
        raw = _joined(raw, more, steps, added.data)
    features = features.with_stored_vectors(folder)
    return Prepared(raw, steps, features, features.apply(steps.apply(raw), features.vectors))


def grow_run(
    folder: Path, fitted: Config, steps: Preprocessing, features: Features, new: Config, overwrite: bool, say: Say
) -> Path:
    """Add the rows of `new` to the run in `folder`, whose config is `fitted`, and write the run folder of `new`."""
    earlier = Updates.load(folder).added
    sources = [fitted.data, *(added.data for added in earlier), new.data]
    check_folder(new.output, overwrite, filter(None, (p for s in sources for p in (s.path, labels_file(s.labels)))))
    model = load(folder / "model.safetensors", device=new.device).set_params(backend=new.backend)
    model._require_updatable()
    if model.metric == "precomputed":
        raise ValueError("A run of precomputed distances grows only from Python: see model.update.")
    source, raw = _read_new(new.data, fitted.data)
    path = Path(str(new.data.path))
    for note in raw.notes:
        say(f"{path}: {note}")
    with naming(path):
        rows = steps_for_file(steps, source).apply(raw)
        added = Added(data=source, fingerprint=fingerprint_inputs(rows, features))
    if not rows.X.shape[0]:
        raise ValueError(f"Every row of {path} has a missing value, so none can be added.")
    if dropped := raw.X.shape[0] - rows.X.shape[0]:
        say(f"Dropped {dropped:,} row(s) with missing values.")
    if added.fingerprint in (steps.fingerprint, *(other.fingerprint for other in earlier)):
        warnings.warn(f"The rows of {path} are on the map already, and are added again.", stacklevel=2)

    old = read_rows(folder, fitted.data, steps, features, f"Name the original as data.path in {folder}/config.yaml.")
    vectors = None
    if features.model is not None:
        with show_progress("auto"):
            vectors = features.model.moved_to(source.pretrained).vectors(model_inputs(source, rows), new.device)
        features = replace(features, vectors=np.concatenate([np.asarray(old.features.vectors), vectors]))
    with naming(path):
        X, everything = features.apply(rows, vectors).X, _joined(old.raw, raw, steps, source)
    data = features.apply(steps.apply(everything), features.vectors)

    names = vars(model).pop("feature_names_in_", None)  # `steps` has matched them.
    start = time.perf_counter()
    model.update(X, supervision(fitted, data))
    seconds = time.perf_counter() - start
    if names is not None:
        model.feature_names_in_ = names
    config: dict[str, Any] = from_yaml((folder / "config.yaml").read_text(encoding="utf-8"), "config.yaml")
    config["output"], record = str(new.output.absolute()), Updates(added=[*earlier, added])
    run = Run(config, Prepared(everything, steps, features, data), model, model.embedding_, seconds)
    written = write_folder(run, new.output, overwrite, {UPDATES: record.save})
    say(f"Added {X.shape[0]:,} row(s) to {old.data.X.shape[0]:,} in {seconds:.1f} s.")
    return written


def _read_new(source: Source, fitted: Source) -> tuple[Source, Dataset]:
    """The new file, with labels by the run's name for them if it has those, and how to read it again from anywhere."""
    file = labels_file(source.labels)
    paths = {"path": Path(str(source.path)).absolute(), "labels": str(file.absolute()) if file else source.labels}
    source = source.model_copy(update=paths)
    if source.labels is None and fitted.labels is not None and labels_file(fitted.labels) is None:
        with suppress(ValueError):  # Any other fault is met again below.
            labelled = source.model_copy(update={"labels": fitted.labels})
            return labelled, read_source(labelled)
    return source, read_source(source)


def steps_for_file(steps: Preprocessing, source: Source) -> Preprocessing:
    """A run's preprocessing, with what was chosen for the missing values of one file."""
    return (
        steps if source.missing == steps.missing else steps.model_copy(update={"missing": source.missing, "fill": None})
    )


def _joined(old: Dataset, new: Dataset, steps: Preprocessing, source: Source) -> Dataset:
    """Two files' rows in their own units, with any gaps. A column that only one carries is empty for the other."""
    unscaled = steps.model_copy(update={"center": None, "scale": None, "fill": None})
    old, new = unscaled.apply(old), steps_for_file(unscaled, source).apply(new)
    by_case = {name.casefold(): name for name in old.carried}
    renamed = {name: name if name in old.carried else by_case.get(name.casefold(), name) for name in new.carried}
    if old.label_column is not None and new.label_column is not None:
        renamed = {name: to for name, to in renamed.items() if to != old.label_column}
        renamed[new.label_column] = old.label_column
    theirs = {to: new.carried[name] for name, to in renamed.items()}
    blanks = [np.full(part.X.shape[0], "", dtype=object) for part in (old, new)]
    carried = {
        name: np.concatenate([old.carried.get(name, blanks[0]), theirs.get(name, blanks[1])])
        for name in old.carried | theirs
    }
    return replace(
        old,
        X=stack_rows(old.X, new.X),
        carried=carried,
        label_column=old.label_column or renamed.get(str(new.label_column)),
        rows=np.concatenate([old.row_numbers, old.row_numbers[-1] + new.row_numbers]),
        lines=None,
        files=None if old.files is None or new.files is None else np.concatenate([old.files, new.files]),
    )
