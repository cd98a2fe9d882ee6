"""The further files of a run whose method projects on axes."""

from pathlib import Path
from typing import Any

import pandas as pd

from gpumaps.io.cell_text import spreadsheet_safe
from gpumaps.io.dataset import named_features
from gpumaps.methods import PCA
from gpumaps.runs.outputs import Run, Writer

_SCREE_AXES = 20


def _write_loadings(run: Run, path: Path) -> None:
    table = {"feature": [*map(spreadsheet_safe, named_features(run.data))]}
    table |= {f"z{number}": axis for number, axis in enumerate(run.estimator.components_, start=1)}
    pd.DataFrame(table).to_csv(path, index=False, errors="backslashreplace")


def _write_scree(run: Run, path: Path) -> None:
    """The map's own few axes would show no elbow, so more are found."""
    from matplotlib.figure import Figure

    from gpumaps.viz import plot_scree

    model: Any = run.estimator
    if isinstance(model, PCA) and model.n_components_ < (wanted := min(_SCREE_AXES, *run.data.X.shape)):
        settings = {name: getattr(model, name) for name in ("standardize", "device", "random_state")}
        model = PCA(wanted, **settings).fit(run.data.X)
    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    plot_scree(model, ax=figure.add_subplot())
    figure.savefig(path, dpi=200)


OF_AXES: dict[str, Writer] = {"loadings.csv": _write_loadings, "scree.png": _write_scree}
