"""What a run's own rows tell of new ones: which of them is nearest, and which label is likeliest."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gpumaps.analysis.neighborhoods import N_NEIGHBORS, vote
from gpumaps.config import Config
from gpumaps.io.cell_text import spreadsheet_safe
from gpumaps.runs.findings import ROWS
from gpumaps.runs.steps import Steps
from gpumaps.runs.terms import row_identities
from gpumaps.runs.updates import read_rows

_MOST_SEARCHED = 300


def known_rows(folder: Path, fitted: Config, steps: Steps, n_rows: int) -> pd.DataFrame:
    """The `row_identities` of a run's `n_rows` fitted rows: from rows.csv if that has them all, or from the data."""
    with suppress(OSError, ValueError, KeyError):
        options: dict[str, Any] = {"keep_default_na": False, "na_values": [""], "dtype": {"id": str, "label": str}}
        table = pd.read_csv(folder / ROWS, usecols=lambda name: name in ("row", "id", "label"), **options)
        if len(table) == table["row"].nunique() == n_rows:
            if "label" in table:
                table["label"] = table["label"].map(_as_spelt, na_action="ignore")
            return table.sort_values("row", ignore_index=True)  # People sort it by its scores.
    try:
        rows = read_rows(folder, fitted, steps)[0]
    except (OSError, ValueError) as error:
        raise ValueError(f"{folder / ROWS} is missing or lacks rows, so the run's data are needed. {error}") from None
    return row_identities(rows, steps, fitted.data.id)


class Lookup:
    """The columns that `--nearest` and `--predict` add to the rows that a run's `model` places."""

    def __init__(self, folder: Path, fitted: Config, steps: Steps, model: Any, nearest: bool, predict: bool) -> None:
        self.model, self.nearest, self.predict = model, nearest, predict
        keeps_rows = hasattr(model, "kneighbors")
        if nearest and not keeps_rows:
            raise ValueError(
                f"--nearest needs the fitted rows, and the model in {folder} keeps none, as it is an encoder or a "
                "projection. Make a run of a method such as umap, without an encoder."
            )
        self.known = known_rows(folder, fitted, steps, len(model.embedding_))
        if predict and "label" not in self.known:
            raise ValueError(f"--predict needs classes, and {folder} has none. Make the run with --labels COLUMN.")
        if predict:
            self.codes, self.classes = pd.factorize(self.known["label"])
            self.labelled = np.flatnonzero(self.codes >= 0)
            self.on_map = None if keeps_rows else KDTree(model.embedding_[self.labelled])

    def columns(self, X: Any, Z: np.ndarray) -> dict[str, Any]:
        """For the rows `X`, which land at `Z`. Without the fitted rows, a row's neighbours on the map vote."""
        columns: dict[str, Any] = {}
        if self.predict and self.on_map is not None:
            ranks = np.arange(min(N_NEIGHBORS, len(self.labelled))) + 1
            lists = self.labelled[self.on_map.query(Z, ranks)[1]]
        else:
            # Where few rows have a label, it takes more neighbours to find as many voters.
            count = min(N_NEIGHBORS * len(self.known) // len(self.labelled), _MOST_SEARCHED) if self.predict else 1
            distances, lists = self.model.kneighbors(X, min(count, len(self.known)))
        if self.nearest:
            found = self.known.astype({"row": "Int64"}).reindex(lists[:, 0])
            columns["nearest_row"] = found.pop("row").array
            columns |= {f"nearest_{name}": texts.to_numpy() for name, texts in found.items()}
            columns["nearest_distance"] = [float(f"{distance:.7g}") for distance in distances[:, 0]]
        if self.predict:
            classes = np.append(self.codes, -1)[lists]
            voters = np.argsort(classes < 0, axis=1, kind="stable")[:, :N_NEIGHBORS]
            winners, shares, _ = vote(np.take_along_axis(classes, voters, 1))
            columns["predicted_label"] = pd.Series(self.classes).reindex(winners).to_numpy()
            columns["confidence"] = shares.round(4)
        return columns


def _as_spelt(cell: str) -> str:
    """Without the apostrophe that `spreadsheet_safe` gave it, which a spreadsheet may or may not have kept."""
    return cell[1:] if spreadsheet_safe(cell[1:]) == cell else cell
