"""The files of a run folder. To add one, write a function of a `Run` and a path, and list it at the end."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gpumaps.analysis import evaluate
from gpumaps.analysis.findings import Findings
from gpumaps.config.schema import Source
from gpumaps.config.yaml_text import to_yaml
from gpumaps.io import Dataset
from gpumaps.io.tables.writing import write_csv
from gpumaps.runs.axes import write_loadings, write_scree
from gpumaps.runs.findings import CLUSTERS, ROWS, cluster_table, findings_of, row_table
from gpumaps.runs.reports import write_report
from gpumaps.runs.steps import Prepared
from gpumaps.runs.terms import classes_of, row_identities
from gpumaps.validation.names import distinct


@dataclass(frozen=True)
class Run:
    """A finished fit, whose `config` is resolved."""

    config: dict[str, Any]
    prepared: Prepared
    estimator: Any
    Z: np.ndarray
    fit_seconds: float
    every_row: Callable[[], Iterator[tuple[Dataset, np.ndarray]]] | None = None
    """If the map is of a sample: all of the rows with their points, a chunk at a time."""

    @property
    def data(self) -> Dataset:
        """What the method saw."""
        return self.prepared.data

    @property
    def metric(self) -> str:
        """The distance by which the method compared rows."""
        return getattr(self.estimator, "metric", "euclidean")

    @cached_property
    def source(self) -> Source:
        """The config's data section."""
        return Source.model_validate(self.config["data"])

    @cached_property
    def identities(self) -> pd.DataFrame:
        """Each row's number, and any id and class."""
        return row_identities(self.data, self.prepared.steps, self.source.id)

    @cached_property
    def scores(self) -> dict[str, float]:
        """The measures of the map's quality."""
        return evaluate(self.data.X, self.Z, classes_of(self.data), metric=self.metric, batch=self.prepared.batches)

    @cached_property
    def findings(self) -> Findings:
        """The clusters, and what is suspect about each row."""
        labels = self.identities.get("label")
        return findings_of(self.prepared, self.estimator, self.Z, labels, self.source.id, self.config["seed"])


Writer: TypeAlias = Callable[[Run, Path], object]


def embedding_table(Z: np.ndarray, data: Dataset, *, numbered: bool = False, axes: Sequence[str] = ()) -> pd.DataFrame:
    """The columns `axes` (z1, z2, ...), then the carried ones, then each row's number in the input if `numbered`."""
    axes = axes or [f"z{axis + 1}" for axis in range(Z.shape[1])]
    columns: list[tuple[str, Any]] = list(zip(axes, Z.T, strict=True))
    columns += data.carried.items()
    if numbered:
        columns.append(("row", data.row_numbers))
    names = distinct(name for name, _ in columns)
    return pd.DataFrame({name: values for name, (_, values) in zip(names, columns, strict=True)})


def _write_embedding(run: Run, path: Path) -> None:
    numbered = run.prepared.steps.selection.missing == "drop"
    for place, (rows, Z) in enumerate(run.every_row() if run.every_row else [(run.data, run.Z)]):
        blank = np.full(len(Z), "", dtype=object)
        rows = replace(rows, carried={name: rows.carried.get(name, blank) for name in run.data.carried})
        write_csv(embedding_table(Z, rows, numbered=numbered), path, append=place > 0)


def _write_model(run: Run, path: Path) -> None:
    run.estimator.save(path)


def _write_report(run: Run, path: Path) -> None:
    method = run.config["method"]["name"]
    write_report(run.prepared, run.Z, path, method, run.metric, run.source, run.scores, run.findings)


def _write_config(run: Run, path: Path) -> None:
    path.write_text(to_yaml(run.config), encoding="utf-8")


def _write_metrics(run: Run, path: Path) -> None:
    scores = run.scores | {"fit_seconds": run.fit_seconds}
    finite = {name: float(value) if math.isfinite(value) else None for name, value in scores.items()}
    path.write_text(json.dumps(finite, indent=2) + "\n", encoding="utf-8")


def _write_picture(run: Run, path: Path) -> None:
    from gpumaps.viz.figures.scatter import MOST_NAMED_ROWS, save_plot

    title, legend = type(run.estimator).__name__, run.data.label_column or True
    names = run.identities.get("id") if len(run.Z) <= MOST_NAMED_ROWS else None
    save_plot(run.Z, path, run.data.labels, title=title, legend=legend, names=names, model=run.estimator)


ESSENTIAL: dict[str, Writer] = {
    "embedding.csv": _write_embedding,
    "model.safetensors": _write_model,
    "config.yaml": _write_config,
}
"""Written all or none, together with the steps' files. The last marks a folder as a run."""

OPTIONAL: dict[str, Writer] = {
    "history.csv": lambda run, path: write_csv(pd.DataFrame(run.estimator.history_), path),
    "log.csv": lambda run, path: write_csv(run.estimator.log_, path),
    "metrics.json": _write_metrics,
    "map.png": _write_picture,
    "loadings.csv": lambda run, path: write_loadings(run.estimator, run.data, path),
    "scree.png": lambda run, path: write_scree(run.estimator, run.data, path),
    "report.html": _write_report,
    ROWS: lambda run, path: write_csv(row_table(run.findings, run.identities), path, digits=4),
    CLUSTERS: lambda run, path: write_csv(cluster_table(run.findings), path, digits=4),
}
"""One that fails gives a warning and costs no other. One that does not apply to a run raises `NotApplicable`."""
