"""Using a finished run: placing new rows on its map, growing it, and writing its report again."""

import json
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpumaps.config import Config, load_config, make_config
from gpumaps.config.method import metric_of
from gpumaps.config.own_code import import_paths, made, require_trust
from gpumaps.config.schema import Source
from gpumaps.io import Dataset
from gpumaps.io.atomic import atomic_path
from gpumaps.io.compression import bare_name
from gpumaps.io.folders import list_files
from gpumaps.io.label_files import labels_file
from gpumaps.io.options import ReadOptions
from gpumaps.io.reading import kind_of
from gpumaps.io.tables.writing import write_csv
from gpumaps.methods.core.serialization import saved_map
from gpumaps.runs.folder import NEEDED, RUN_FILES, check_file
from gpumaps.runs.known_rows import Lookup
from gpumaps.runs.models import load_model
from gpumaps.runs.outputs import embedding_table
from gpumaps.runs.pairs import is_of_pairs
from gpumaps.runs.reports import write_report
from gpumaps.runs.sources import read_source
from gpumaps.runs.steps import Say, Steps
from gpumaps.runs.steps.features import lack_words
from gpumaps.runs.streaming import chunks_of
from gpumaps.runs.updates import grow_run, read_rows
from gpumaps.runtime.progress import show_progress
from gpumaps.validation.names import distinct

_READING_KEYS = [f"data.{key}" for key in ReadOptions.model_fields if key not in ("text", "categorical", "batch")]
_FORMAT_KEYS = {"key", "transpose", "header", "skip_rows", "delimiter", "decimal", "encoding"}


def transform_file(
    folder: Path,
    path: Path,
    out: Path,
    overrides: Sequence[str],
    overwrite: bool,
    say: Say,
    *,
    novelty: bool = False,
    nearest: bool = False,
    predict: bool = False,
    trust_code: bool = False,
) -> tuple[int, int]:
    """Place a file's rows on a run's map, a chunk at a time. Returns how many were placed and how many dropped."""
    fitted, steps, config = open_for(path, folder, out, overrides, "transform")
    check_file(out, overwrite, [path, labels_file(config.data.labels), *(folder / name for name in NEEDED)])
    model = load_model(folder, fitted, config.device, trust_code).set_params(backend=config.backend)
    lookup = Lookup(folder, fitted, steps, model, nearest, predict) if nearest or predict else None
    n_dropped = n_placed = n_wordless = 0
    out.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(out, overwrite) as temporary:
        for rows, data, dropped in new_chunks(config, steps, say):
            n_dropped += dropped
            if data is None:
                continue
            Z, wordless = np.asarray(model.transform(data.X)), lack_words(data)
            table = embedding_table(Z, rows, numbered=config.data.missing == "drop")
            added = lookup.columns(data.X, Z) if lookup else {}
            if novelty:
                added["novelty"] = np.where(wordless, 1, model.novelty(data.X))
            for name, values in added.items():
                table[distinct([*table, name])[-1]] = values
            write_csv(table, temporary, append=n_placed > 0)
            n_placed, n_wordless = n_placed + len(table), n_wordless + wordless.sum()
    if n_wordless:
        warnings.warn(
            f"{n_wordless:,} of {n_placed:,} texts have no word that the map knows, so their texts cannot place them.",
            stacklevel=2,
        )
    return n_placed, n_dropped


def new_chunks(config: Config, steps: Steps, say: Say) -> Iterator[tuple[Dataset, Dataset | None, int]]:
    """Each chunk's selected rows, those after the run's steps if there are any, and how many were dropped."""
    path, n_kept = config.data.path, 0
    for place, chunk in enumerate(_chunks(config.data)):
        for note in () if place else chunk.notes:
            say(f"{path}: {note}")
        rows = steps.select(chunk, config.data)
        with show_progress("auto"):
            data = steps.apply(rows, config) if rows.X.shape[0] else None
        n_kept += rows.X.shape[0]
        yield rows, data, chunk.X.shape[0] - rows.X.shape[0]
    if not n_kept:
        raise ValueError(f"Every row of {path} has a missing value, so none can be placed.")


def update_folder(
    folder: Path, path: Path, out: Path, overrides: Sequence[str], overwrite: bool, say: Say, trust_code: bool = False
) -> Path:
    """Grow a run's map by a file's rows, and write a run folder for it."""
    return grow_run(folder, *open_for(path, folder, out, overrides, "update"), overwrite, say, trust_code)


def rewrite_report(
    folder: Path, out: Path | None, overrides: Sequence[str], overwrite: bool, trust_code: bool = False
) -> Path:
    """Write a run's report from its map and its data, which must not have changed."""
    _allow_only(overrides, ["data.path", "data.labels", "data.id", "data.image_shape", "data.images"], "report")
    fitted, steps = open_run(folder)
    config = load_config(folder / "config.yaml", overrides)
    inputs = [config.data.path, labels_file(config.data.labels), *(folder / name for name in NEEDED)]
    require_trust(list(import_paths(metric := metric_of(config))), trust_code)
    target = out or folder / "report.html"
    check_file(target, overwrite or out is None, inputs)
    # The values must be the same; their shape may be mended.
    steps = replace(steps, selection=steps.selection.model_copy(update={"row_shape": None}))
    rows, _ = read_rows(folder, config, steps, "Name the original with data.path=FILE.")
    prepared = steps.apply_again(rows, config, folder)
    Z = saved_map(folder / "model.safetensors")  # Not from embedding.csv, which people sort and filter.
    if len(Z) != prepared.data.X.shape[0]:
        raise ValueError(f"{folder}/model.safetensors is of other rows than the run. Restore the run's own file.")
    scores = _stored_scores(folder) if config.data.labels == fitted.data.labels else None
    write_report(prepared, Z, target, config.method.name, made(metric), config.data, scores, seed=config.seed)
    return target


def open_run(folder: Path) -> tuple[Config, Steps]:
    """A finished run's config and steps."""
    RUN_FILES.finish(folder)
    if not (folder / "config.yaml").is_file():
        raise ValueError(f"{folder} is not a finished run: it has no config.yaml. Name a folder that a run wrote.")
    config = load_config(folder / "config.yaml")
    return config, Steps.load(folder, config.data)


def open_for(
    path: Path, folder: Path, out: Path, overrides: Sequence[str], command: str
) -> tuple[Config, Steps, Config]:
    """A run's config and steps, and the config by which to read the new rows at `path`."""
    _allow_only(overrides, [*_READING_KEYS, "data.pretrained", "device", "backend"], command)
    fitted, steps = open_run(folder)
    config = make_config({"data": _reading(path, fitted, steps, command), "method": "fitted", "output": out}, overrides)
    if config.data.pretrained != fitted.data.pretrained and not (fitted.data.pretrained and config.data.pretrained):
        raise ValueError("A run's features are fixed by its fit. Here data.pretrained only says where its model is.")
    if config.data.missing not in (steps.selection.missing, "error", "drop"):
        raise ValueError("A run's fill values are fixed by its fit. Here data.missing can be error or drop.")
    return fitted, steps, config


def _chunks(source: Source) -> Iterator[Dataset]:
    if source.edges or source.batch or (source.pretrained is not None and source.text is None):
        return iter([read_source(source)])
    return chunks_of(source)


def _reading(path: Path, fitted: Config, steps: Steps, command: str) -> dict[str, Any]:
    """How to read new rows: the run's columns, and its way of reading if the file is of the same kind."""
    selection, features = steps.selection, steps.features
    kept = fitted.data.model_dump(include={"rules", "pretrained", "batch"}) | {"path": path}
    if features.model is not None and features.table is None:
        return kept | {"missing": selection.missing}
    is_alike = fitted.data.path is not None and _suffix(fitted.data.path, fitted) == _suffix(path, fitted)
    # Where the run's columns do not say which of the file's were left out, its keys must.
    sets_aside = (
        {"id", "exclude"}
        if fitted.data.transpose
        else {"exclude"}
        if fitted.data.edges or not selection.columns
        else set()
    )
    keys = fitted.data.model_dump(include=_FORMAT_KEYS | (set() if features.table else sets_aside)) if is_alike else {}
    if fitted.data.edges:
        keys |= {"edges": True, "columns": fitted.data.columns if is_alike else None}
    elif command == "update" and is_of_pairs(fitted):
        pass  # The new rows have columns of their own too.
    elif kind_of(path, ReadOptions(**keys, rules=fitted.data.rules)) in ("table", "named"):
        keys["columns"] = fitted.data.columns if selection.columns is None else selection.columns
    elif all(re.fullmatch(r"column\d+", name) for name in selection.columns or ()):
        keys["columns"] = selection.columns
    if features.table is not None:
        keys |= {"text": features.table.text_, "categorical": list(features.table.categories_)}
    return keys | kept | {"missing": selection.missing}


def _suffix(path: Path, fitted: Config) -> str:
    """That of a file, or of the files in a folder."""
    with suppress(ValueError, OSError):  # The run's data may be gone.
        path = list_files(path, fitted.data.rules).paths[0]
    return bare_name(path).suffix.lower()


def _stored_scores(folder: Path) -> dict[str, float] | None:
    try:
        stored = json.loads((folder / "metrics.json").read_bytes())
        return {name: math.nan if x is None else float(x) for name, x in stored.items() if name != "fit_seconds"}
    except (OSError, ValueError, TypeError, AttributeError):
        return None


def _allow_only(overrides: Sequence[str], keys: Sequence[str], command: str) -> None:
    for override in overrides:
        if (key := override.partition("=")[0].strip()) not in keys:
            raise ValueError(f"{command} cannot set {key!r}. It takes {', '.join(keys)}.")
