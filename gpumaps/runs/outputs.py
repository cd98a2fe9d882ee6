"""The files of a run folder. To add one, write a function of a `Run` and a path, and list it at the end."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gpumaps.config import to_yaml
from gpumaps.io import Dataset, Preprocessing
from gpumaps.io.cells import spreadsheet_safe
from gpumaps.io.names import distinct


@dataclass(frozen=True)
class Run:
    """A finished fit. `data` is what the method saw, and `config` is resolved."""

    config: dict[str, Any]
    data: Dataset
    preprocessing: Preprocessing
    estimator: Any
    Z: np.ndarray
    fit_seconds: float

    @property
    def metric(self) -> str:
        """The distance by which the method compared rows."""
        return getattr(self.estimator, "metric", "euclidean")


Writer: TypeAlias = Callable[[Run, Path], object]


def classes_of(data: Dataset) -> np.ndarray | None:
    """The labels if they are classes; None if there are none, or they are measurements."""
    labels = data.labels
    if labels is None or pd.isna(labels).all() or (labels.dtype.kind == "f" and np.nansum(labels % 1) > 0):
        return None
    return labels


def embedding_table(Z: np.ndarray, data: Dataset, *, numbered: bool = False) -> pd.DataFrame:
    """The columns z1, z2, ..., then the carried ones, then each row's number in the input if `numbered`."""
    columns: list[tuple[str, Any]] = [(f"z{axis + 1}", Z[:, axis]) for axis in range(Z.shape[1])]
    columns += [(name, list(map(spreadsheet_safe, texts))) for name, texts in data.carried.items()]
    columns += [("row", data.row_numbers)] * numbered
    names = distinct(spreadsheet_safe(name) for name, _ in columns)
    return pd.DataFrame({name: values for name, (_, values) in zip(names, columns, strict=True)})


def _write_embedding(run: Run, path: Path) -> None:
    table = embedding_table(run.Z, run.data, numbered=run.preprocessing.missing == "drop")
    # Only this line end makes the writer quote a lone carriage return in a cell.
    has_return = any("\r" in "".join(texts) for texts in run.data.carried.values())
    table.to_csv(path, index=False, lineterminator="\r\n" if has_return else "\n", errors="backslashreplace")


def _write_preprocessing(run: Run, path: Path) -> None:
    path.write_text(run.preprocessing.model_dump_json(indent=2) + "\n", encoding="utf-8")


def _write_config(run: Run, path: Path) -> None:
    path.write_text(to_yaml(run.config), encoding="utf-8")


def _write_history(run: Run, path: Path) -> None:
    pd.DataFrame(run.estimator.history_).to_csv(path, index=False)


def _write_metrics(run: Run, path: Path) -> None:
    from gpumaps.analysis import evaluate

    scores = evaluate(run.data.X, run.Z, classes_of(run.data), metric=run.metric)
    scores["fit_seconds"] = run.fit_seconds
    finite = {name: float(value) if math.isfinite(value) else None for name, value in scores.items()}
    path.write_text(json.dumps(finite, indent=2) + "\n", encoding="utf-8")


def _write_picture(run: Run, path: Path) -> None:
    from gpumaps.viz import save_plot

    title = type(run.estimator).__name__
    save_plot(run.Z, path, run.data.labels, title=title, legend=run.data.label_column or True)


ESSENTIAL: dict[str, Writer] = {
    "embedding.csv": _write_embedding,
    "preprocessing.json": _write_preprocessing,
    "config.yaml": _write_config,
}
"""Written first, all or none."""

OPTIONAL: dict[str, Writer] = {
    "history.csv": _write_history,
    "metrics.json": _write_metrics,
    "map.png": _write_picture,
}
"""Written afterwards. One that fails gives a warning and costs no other."""
