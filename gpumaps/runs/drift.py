"""Whether a file's rows differ from those of a finished run."""

import json
from collections.abc import Sequence
from functools import partial, reduce
from pathlib import Path

import numpy as np

from gpumaps.analysis.changes import drift
from gpumaps.analysis.results import Drift
from gpumaps.config import Config
from gpumaps.io import Dataset
from gpumaps.io.file_set import FileSet, Writers
from gpumaps.io.tables.writing import write_csv
from gpumaps.neighbors.stacking import stack_rows
from gpumaps.runs.finished import new_chunks, open_for
from gpumaps.runs.folder import check_folder
from gpumaps.runs.known_rows import known_rows
from gpumaps.runs.models import load_model
from gpumaps.runs.pairs import is_of_pairs
from gpumaps.runs.steps import Say, Steps
from gpumaps.runs.updates import joined, read_rows
from gpumaps.validation.arrays import Matrix
from gpumaps.viz.figures.drift_chart import drift_figure

_FILES = FileSet("drift", ("drift.png", "regions.csv", "drift.json"))


def drift_of_file(
    folder: Path, path: Path, out: Path, overrides: Sequence[str], overwrite: bool, say: Say, trust_code: bool
) -> tuple[Drift, Path]:
    """Compare the rows at `path` with the run's, as its method sees both. Returns the result and its folder."""
    fitted, steps, config = open_for(path, folder, out, overrides, "drift")
    if is_of_pairs(fitted):
        raise ValueError(f"drift compares rows by their features, and {folder} is a run of distances or edges.")
    check_folder(out, overwrite, [path], _FILES)
    model = load_model(folder, fitted, config.device, trust_code).set_params(backend=config.backend)
    chunks = [(rows, data.X) for rows, data, _ in new_chunks(config, steps, say) if data is not None]
    after = reduce(stack_rows, (X for _, X in chunks))
    Z_after, is_biased = np.asarray(model.transform(after)), any(step.favors_own_rows for step in steps.fitted)
    if hasattr(model, "kneighbors") and not is_biased:
        before = model._fit.data.whole.X
    else:
        old, _ = read_rows(folder, fitted, steps)
        if is_biased:
            both = reduce(partial(joined, fitted=fitted, steps=steps), (rows for rows, _ in chunks), old)
            X = _fitted_afresh(both, steps, fitted.model_copy(update={"device": config.device}), folder)
            before, after = X[: old.X.shape[0]], X[old.X.shape[0] :]
        else:
            before = steps.apply_again(old, config, folder).data.X
    labels = known_rows(folder, fitted, steps, before.shape[0]).get("label")
    found = drift(before, after, labels=labels, metric=getattr(model, "metric", "euclidean"), random_state=fitted.seed)
    summary = {"p_value": found.p_value, "rows_before": before.shape[0], "rows_after": after.shape[0]}
    tables: Writers = {
        "regions.csv": partial(write_csv, found.table, digits=4),
        "drift.json": lambda file: file.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8"),
    }
    picture: Writers = {"drift.png": lambda file: drift_figure(found, model.embedding_, Z_after).savefig(file)}
    return found, _FILES.write(out, tables, picture, overwrite)


def _fitted_afresh(rows: Dataset, steps: Steps, config: Config, folder: Path) -> Matrix:
    """Old and new `rows` after steps that favour neither, or the steps themselves would pass for a drift."""
    is_stale = False
    for step in steps.fitted:
        is_stale |= step.favors_own_rows
        _, rows = (
            step.fit(rows, config, lambda line: None, None) if is_stale else step.apply_again(rows, config, folder)
        )
    return rows.X
