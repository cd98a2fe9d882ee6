"""Everything a report's page needs, as JSON."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpumaps.analysis.description.effects import LARGEST_EFFECT
from gpumaps.analysis.description.feature_table import FeatureTable
from gpumaps.analysis.description.texts import Texts
from gpumaps.analysis.results import Explanation, Group
from gpumaps.neighbors.exact import ExactIndex
from gpumaps.validation.columns import as_texts
from gpumaps.viz.colors import PALETTE, Classes
from gpumaps.viz.html_report.exact_features import exact_features, packed_exact
from gpumaps.viz.html_report.feature_summary import FeatureSummary, choose_features, summarize_features
from gpumaps.viz.html_report.layers import Layer, stored_metadata
from gpumaps.viz.html_report.neighborhoods import sketch, survey_rows
from gpumaps.viz.html_report.packing import pack, pack_texts
from gpumaps.viz.html_report.row_texts import stored_texts, stored_words
from gpumaps.viz.html_report.thumbnails import Thumbnails
from gpumaps.viz.html_report.wording import MEASURES, caveats

_N_TOP_FEATURES = 10
_FEW_NUMBERS = 12  # So many are shown with each row, and come before any words or categories.


@dataclass(frozen=True)
class Rows:
    """All that a caller gave about the rows, checked.

    Where the page has no room for every row's image, text or neighbours, the first of `shuffled` get a place.
    So the same rows have them all. `table` is None where the mean image takes the place of the features.
    """

    index: ExactIndex
    points: np.ndarray
    shuffled: np.ndarray
    table: FeatureTable | None
    ids: pd.Series | None
    label: Layer | None
    metadata: dict[str, pd.Series]
    texts: Texts | None
    images: Thumbnails | None


def page_data(
    rows: Rows, explanation: Explanation | None, scores: Mapping[str, float] | None, method: str | None
) -> dict[str, Any]:
    """The page's data. Its `notes` say what was left out."""
    n_rows, n_axes = rows.points.shape
    drawn, groups = rows.points[:, :3], explanation.groups if explanation else []
    notes = [f"The page holds the first 3 of the map's {n_axes} axes."] if n_axes > 3 else []
    classes = rows.label.classes if rows.label else None
    labels = None if classes is None else np.where(classes.codes < 0, np.nan, classes.codes)
    survey, neighbors = survey_rows(rows.index, rows.points, labels, rows.shuffled, notes)
    scores = survey.scores if scores is None else scores

    layers = [rows.label] if rows.label else []
    if explanation and groups:
        layers.append(Layer("group", "group", Classes(explanation.membership, [group.name for group in groups])))
    strata = [layer.classes.codes for layer in layers if layer.classes]
    measures = [
        Layer(name, "quality", values=survey.point_scores[name].astype(np.float32))
        for name in MEASURES
        if name in survey.point_scores
    ]

    features = None
    if rows.table and rows.table.names:
        features = _features(rows.table, drawn, strata, groups, notes)
    elif rows.table:
        notes.append("There are no features to explain a selection by: distances have none, unless features= is given.")

    return {
        "nRows": n_rows,
        "axes": [pack(axis, "f4") for axis in drawn.T],
        "ids": None if rows.ids is None else pack_texts(as_texts(rows.ids)),
        "layers": [layer.packed(drawn, notes) for layer in layers + measures]
        + stored_metadata(rows.metadata, drawn, notes),
        "features": features,
        "images": rows.images and rows.images.packed(n_rows, notes),
        "texts": rows.texts and stored_texts(rows.texts, rows.shuffled, notes),
        "words": rows.texts and stored_words(rows.texts, rows.shuffled, notes),
        "neighbors": neighbors,
        "sketch": sketch(rows.index, rows.shuffled, notes),
        "groups": [_group(group) for group in groups] if explanation else None,
        "agreement": _or_none(explanation.agreement) if explanation else None,
        "quality": [
            {"name": name, "value": float(scores[name]), "meaning": meaning}
            for name, meaning in MEASURES.items()
            if pd.notna(scores.get(name))
        ],
        "caveats": caveats(method, n_rows, scores),
        "notes": notes,
        "plainColor": PALETTE[0],
        "largestEffect": LARGEST_EFFECT,
        "nTopFeatures": _N_TOP_FEATURES,
        "fewNumbers": _FEW_NUMBERS,
    }


def _or_none(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _features(
    table: FeatureTable, points: np.ndarray, classes: list[np.ndarray], groups: list[Group], notes: list[str]
) -> dict[str, Any]:
    """Each feature that the page carries is either `exact` or in the `summary`."""
    top = {str(name) for group in groups for name in group.features.index[:_N_TOP_FEATURES]}
    numbers = np.flatnonzero(~table.is_category).tolist()
    favoured = numbers if len(numbers) <= _FEW_NUMBERS else []
    wanted = favoured + [column for column, name in enumerate(table.names) if name in top]
    chosen = choose_features(table.values, points, wanted)
    exact, columns = exact_features(table, chosen, favoured), np.sort(chosen)
    if len(columns) < len(table.names):
        notes.append(
            f"The page holds the {len(columns):,} of {len(table.names):,} features that vary most over the map. "
            "A selection is explained by those alone."
        )
    summary = None
    if len(others := np.setdiff1d(columns, list(exact))):
        summary = _summary(summarize_features(table.values, others, points, classes), notes)
    return {
        "names": [table.names[column] for column in columns],
        "zeroIsAbsent": table.zero_is_absent[columns].tolist(),
        "isCategory": table.is_category[columns].tolist(),
        "exact": packed_exact(exact, columns),
        "summary": summary,
    }


def _summary(summary: FeatureSummary, notes: list[str]) -> dict[str, Any]:
    n_cells, n_features = summary.means.shape
    rows_in_cell = np.ceil(len(summary.cell_of_row) / n_cells)
    how = f"averaged over patches of about {rows_in_cell:.0f} nearby points" if rows_in_cell > 1 else "rounded"
    notes.append(
        f"The page holds a summary of {n_features:,} feature(s), which are {how}. Their colours and a selection's "
        "figures for them are estimates, rough for small selections; gpumaps.explain gives exact ones. "
        "To see one for each row, or to filter by it, give it as metadata."
    )
    return {
        "cellOfPoint": pack(summary.cell_of_row, "i4"),
        "nCells": n_cells,
        "centers": pack(summary.centers, "f8"),
        "scales": pack(summary.scales, "f8"),
        "means": pack(summary.means, "i1"),
        "spreads": pack(summary.spreads, "i1"),
    }


def _group(group: Group) -> dict[str, Any]:
    top = group.features.iloc[:_N_TOP_FEATURES]
    return {
        "name": group.name,
        "size": len(group.indices),
        "supported": bool(group.supported),
        "confounder": group.confounder,
        "agreement": _or_none(group.agreement),
        "summary": group.summary,
        "typical": group.typical.tolist(),
        "keywords": group.keywords,
        "quotes": group.quotes,
        "features": [
            {"name": str(name), "effect": float(effect), "mean": float(mean), "restMean": float(rest_mean)}
            for name, effect, mean, rest_mean in top[["effect", "mean", "rest_mean"]].itertuples()
        ],
    }
