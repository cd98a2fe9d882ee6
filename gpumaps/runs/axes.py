"""The further files of a run whose method projects on axes."""

from pathlib import Path
from typing import Any

import pandas as pd

from gpumaps.io import Dataset
from gpumaps.io.dataset import named_features
from gpumaps.io.file_set import NotApplicable
from gpumaps.io.tables.writing import write_csv
from gpumaps.methods import PCA

_SCREE_AXES = 20


def write_loadings(model: Any, data: Dataset, path: Path) -> None:
    """Write each feature's weight in each axis."""
    _require_axes(model)
    table: dict[str, Any] = {"feature": named_features(data)}
    table |= {f"z{number}": axis for number, axis in enumerate(model.components_, start=1)}
    write_csv(pd.DataFrame(table), path)


def write_scree(model: Any, data: Dataset, path: Path) -> None:
    """Draw the shares of the variance. The map's own few axes would show no elbow, so more are found."""
    _require_axes(model)
    from matplotlib.figure import Figure

    from gpumaps.viz import plot_scree

    if isinstance(model, PCA) and model.n_components_ < (wanted := min(_SCREE_AXES, *data.X.shape)):
        settings = {name: getattr(model, name) for name in ("standardize", "device", "random_state")}
        model = PCA(wanted, **settings).fit(data.X)
    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    plot_scree(model, ax=figure.add_subplot())
    figure.savefig(path, dpi=200)


def _require_axes(model: Any) -> None:
    if not hasattr(model, "components_"):
        raise NotApplicable
