"""Runs that have grown: the files that were added, all rows as one table, and the folder of the grown map."""

import time
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from gpumaps.config.schema import Config, Source
from gpumaps.config.yaml_text import from_yaml
from gpumaps.io import Dataset
from gpumaps.io.label_files import labels_file
from gpumaps.io.naming import is_pattern, naming
from gpumaps.io.reading import read_versioned
from gpumaps.neighbors.stacking import stack_rows
from gpumaps.runs.folder import UPDATES, check_folder, write_folder
from gpumaps.runs.models import load_model
from gpumaps.runs.outputs import Run
from gpumaps.runs.pairs import against_all, bordered, is_of_pairs, new_nodes
from gpumaps.runs.sources import fingerprint_inputs, read_for_map, say_how_it_was_read, supervision
from gpumaps.runs.steps import Say, Steps
from gpumaps.runs.streaming import placed_chunks, selected_chunks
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


def read_rows(folder: Path, config: Config, steps: Steps, cure: str = "") -> tuple[Dataset, int | None]:
    """The selected rows of a run's first file and of those added since; if only a sample, also the last number of all.

    If the first file has changed, say the `cure`, or else to mend the run's config.
    """
    rows, n_streamed = read_for_map(config.data, config)
    rows = rows if is_of_pairs(config) else steps.selection.apply(rows)
    if steps.selection.fingerprint not in (None, fingerprint_inputs(rows, steps, config)):
        cure = cure or f"Name the original as data.path in {folder}/config.yaml."
        raise ValueError(f"The data have changed since {folder} was made. {cure}")
    last, is_sample = _last_number(config.data, rows, n_streamed, steps), bool(n_streamed)
    for added in Updates.load(folder).added:
        path, complaint = Path(str(added.data.path)), f"Name the original in {folder / UPDATES}."
        if not path.exists() and not is_pattern(path):
            raise ValueError(f"{path} was added to {folder}, and is no longer there. {complaint}")
        raw, n_more = read_for_map(added.data, config)
        more = _select(raw, added.data, rows, config, steps)
        if fingerprint_inputs(more, steps, config) != added.fingerprint:
            raise ValueError(f"{path} has changed since it was added to {folder}. {complaint}")
        rows = joined(rows, more, config, steps, last)
        last, is_sample = last + _last_number(added.data, more, n_more, steps), is_sample or bool(n_more)
    return rows, last if is_sample else None


def _last_number(source: Source, rows: Dataset, n_streamed: int | None, steps: Steps) -> int:
    """That of a source's last selected row, which a sample of its `rows` may lack."""
    if n_streamed and source.missing == "drop":
        return int(max(part.row_numbers[-1] for part in selected_chunks(source, steps)))
    return n_streamed or int(rows.row_numbers[-1])


def grow_run(
    folder: Path, fitted: Config, steps: Steps, new: Config, overwrite: bool, say: Say, trust_code: bool
) -> Path:
    """Add the rows of `new` to the run in `folder`, whose config is `fitted`, and write the run folder of `new`."""
    earlier = Updates.load(folder).added
    sources = [fitted.data, *(added.data for added in earlier), new.data]
    check_folder(new.output, overwrite, filter(None, (p for s in sources for p in (s.path, labels_file(s.labels)))))
    model = load_model(folder, fitted, new.device, trust_code, to_train=True).set_params(backend=new.backend)
    model._require_updatable()
    if is_of_pairs(fitted) and steps.fitted:
        raise ValueError("A run whose distances or weights were filled in cannot grow. Fit all rows afresh.")
    source, (raw, n_streamed) = _read_new(new.data, fitted)
    old, last = read_rows(folder, fitted, steps)
    rows = _select(raw, new.data, old, fitted, steps)
    if not rows.X.shape[0]:
        raise ValueError(f"Every row of {new.data.path} has a missing value, so none can be added.")
    say_how_it_was_read(new.data, raw, rows, say)
    added = Added(data=source, fingerprint=fingerprint_inputs(rows, steps, new))
    if added.fingerprint in (steps.selection.fingerprint, *(other.fingerprint for other in earlier)):
        warnings.warn(f"The rows of {new.data.path} are on the map already, and are added again.", stacklevel=2)

    whole = joined(old, rows, fitted, steps, last)
    if is_of_pairs(fitted):  # Later rows will need a column for each of these too.
        grown = {"n_features": whole.X.shape[1], "columns": whole.feature_names}
        steps = replace(steps, selection=steps.selection.model_copy(update=grown))
    with show_progress("auto"):
        prepared = steps.apply_again(whole, new, folder)

    start = time.perf_counter()
    model.update(prepared.data.X[old.X.shape[0] :], supervision(fitted, prepared.data))
    seconds = time.perf_counter() - start
    if names := prepared.data.feature_names:
        model.feature_names_in_ = np.array(names, dtype=object)
    config: dict[str, Any] = from_yaml((folder / "config.yaml").read_text(encoding="utf-8"), "config.yaml")
    config["output"], record = str(new.output.absolute()), Updates(added=[*earlier, added])
    every_row = partial(placed_chunks, model, [*sources[:-1], source], steps, new)
    run = Run(config, prepared, model, model.embedding_, seconds, every_row if last or n_streamed else None)
    written = write_folder(run, new.output, overwrite, {UPDATES: record.save})
    sampled = " Of a stream, only its sample is counted; embedding.csv has every row." if run.every_row else ""
    say(f"Added {rows.X.shape[0]:,} row(s) to {old.X.shape[0]:,} in {seconds:.1f} s.{sampled}")
    return written


def _read_new(source: Source, fitted: Config) -> tuple[Source, tuple[Dataset, int | None]]:
    """The new file, with labels by the run's name for them if it has those, and how to read it again from anywhere."""
    file = labels_file(source.labels)
    paths = {"path": Path(str(source.path)).absolute(), "labels": str(file.absolute()) if file else source.labels}
    source = source.model_copy(update=paths)
    if source.labels is None and fitted.data.labels is not None and labels_file(fitted.data.labels) is None:
        with suppress(ValueError):  # Any other fault is met again below.
            labelled = source.model_copy(update={"labels": fitted.data.labels})
            return labelled, read_for_map(labelled, fitted)
    return source, read_for_map(source, fitted)


def _select(raw: Dataset, source: Source, old: Dataset, fitted: Config, steps: Steps) -> Dataset:
    """The rows and columns of a file that is added to the `old` rows."""
    if not is_of_pairs(fitted):
        return steps.select(raw, source)
    with naming(Path(str(source.path))):
        return against_all(old, new_nodes(raw, old.feature_names) if source.edges else raw)


def joined(old: Dataset, new: Dataset, fitted: Config, steps: Steps, last: int | None = None) -> Dataset:
    """Two files' selected rows, numbered on from the `last`. A column that only one carries is empty for the other."""
    by_case = {name.casefold(): name for name in old.carried}
    renamed = {name: name if name in old.carried else by_case.get(name.casefold(), name) for name in new.carried}
    theirs = {to: new.carried[name] for name, to in renamed.items()}
    # The new labels continue the old, but a column that the steps read must keep its values.
    if old.label_column is not None and new.label_column is not None and old.label_column not in steps.columns:
        own = renamed[new.label_column]
        theirs[old.label_column] = theirs[own] if own in steps.columns else theirs.pop(own)
    blanks = [np.full(part.X.shape[0], "", dtype=object) for part in (old, new)]
    carried = {
        name: np.concatenate([old.carried.get(name, blanks[0]), theirs.get(name, blanks[1])])
        for name in old.carried | theirs
    }
    dropped = [
        start + part.dropped for start, part in [(0, old), (old.row_numbers[-1], new)] if part.dropped is not None
    ]
    return replace(
        old,
        X=(bordered if is_of_pairs(fitted) else stack_rows)(old.X, new.X),
        feature_names=old.feature_names and (new if is_of_pairs(fitted) else old).feature_names,
        carried=carried,
        label_column=old.label_column or renamed.get(str(new.label_column)),
        rows=np.concatenate([old.row_numbers, (last or old.row_numbers[-1]) + new.row_numbers]),
        lines=None,
        dropped=np.concatenate(dropped) if dropped else None,
        files=None if old.files is None or new.files is None else np.concatenate([old.files, new.files]),
    )
