"""Whether a file's rows differ from those of a finished run."""

import json
from collections.abc import Sequence
from functools import partial, reduce
from pathlib import Path

import numpy as np

from gpumaps.analysis.changes import drift
from gpumaps.analysis.results import Drift
from gpumaps.io.file_set import FileSet, Writers
from gpumaps.neighbors.stacking import stack_rows
from gpumaps.runs.findings import write_csv
from gpumaps.runs.finished import new_chunks, open_for
from gpumaps.runs.folder import check_folder
from gpumaps.runs.known_rows import known_rows
from gpumaps.runs.models import load_model
from gpumaps.runs.pairs import is_of_pairs
from gpumaps.runs.step import Say
from gpumaps.runs.updates import read_rows
from gpumaps.viz.figures.drift_chart import save_drift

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
    if hasattr(model, "kneighbors"):
        before = model._fit.data.whole.X
    else:
        rows, _ = read_rows(folder, fitted, steps, f"Name the original as data.path in {folder}/config.yaml.")
        before = steps.apply_again(rows, config, folder).data.X
    labels = known_rows(folder, fitted, steps, before.shape[0]).get("label")
    after = reduce(stack_rows, (data.X for _, data, _ in new_chunks(config, steps, say) if data is not None))
    found = drift(before, after, labels=labels, metric=getattr(model, "metric", "euclidean"), random_state=fitted.seed)
    summary = {"p_value": found.p_value, "rows_before": before.shape[0], "rows_after": after.shape[0]}
    tables: Writers = {
        "regions.csv": partial(write_csv, found.table),
        "drift.json": lambda file: file.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8"),
    }
    picture = partial(save_drift, found, model.embedding_, np.asarray(model.transform(after)))
    return found, _FILES.write(out, tables, {"drift.png": picture}, overwrite)
