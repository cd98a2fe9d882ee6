"""Everything a report's page needs, as JSON."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpumaps.analysis.description.effects import LARGEST_EFFECT
from gpumaps.analysis.description.feature_table import FeatureTable
from gpumaps.analysis.description.texts import Texts
from gpumaps.analysis.findings import Findings
from gpumaps.analysis.quality import Survey
from gpumaps.analysis.results import Explanation, Group
from gpumaps.analysis.suspect_rows import misplacement
from gpumaps.neighbors.exact import ExactIndex
from gpumaps.runtime.checkpointing import NO_CHECKPOINTS, Checkpointer
from gpumaps.validation.columns import as_texts
from gpumaps.viz.colors import PALETTE, Classes
from gpumaps.viz.html_report.cluster_tree import N_TOP_FEATURES, cluster_tree, group_tree
from gpumaps.viz.html_report.exact_features import exact_features, packed_exact
from gpumaps.viz.html_report.feature_summary import FeatureSummary, choose_features, summarize_features
from gpumaps.viz.html_report.layers import Layer, quality_layer, stored_metadata
from gpumaps.viz.html_report.maps import N_AXES, MapNeighbors, packed_map, turns
from gpumaps.viz.html_report.neighborhoods import sketch, stored_neighbors, survey_maps
from gpumaps.viz.html_report.packing import pack, pack_texts
from gpumaps.viz.html_report.review_lists import Review, review_change, review_placing, review_rows
from gpumaps.viz.html_report.row_texts import stored_texts, stored_words
from gpumaps.viz.html_report.thumbnails import Thumbnails
from gpumaps.viz.html_report.wording import MEASURES

_FEW_NUMBERS = 12  # So many are shown with each row, and come before any words or categories.


@dataclass(frozen=True)
class Origin:
    """What a run knows of its rows: each one's number in the file, and `notes` on what was left out.

    With its `seed` the page finds the run's own clusters, and with a comparison's `searches` it needs no other.
    """

    row_numbers: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    n_dropped: int = 0
    seed: int = 0
    searches: Checkpointer = NO_CHECKPOINTS


@dataclass(frozen=True)
class Rows:
    """All that a caller gave about the rows, checked.

    Where the page has no room for every row's image, text or neighbours, the first of `shuffled` get a place.
    So the same rows have them all. `table` is None where the mean image takes the place of the features.
    """

    index: ExactIndex
    maps: dict[str, np.ndarray]
    shuffled: np.ndarray
    table: FeatureTable | None
    ids: pd.Series | None
    label: Layer | None
    metadata: dict[str, pd.Series]
    texts: Texts | None
    text_name: str
    images: Thumbnails | None
    origin: Origin

    @property
    def classes(self) -> Classes | None:
        """The labels, if they are classes."""
        return self.label.classes if self.label else None

    @property
    def class_numbers(self) -> np.ndarray | None:
        """Their codes as labels, with NaN for none."""
        return None if self.classes is None else np.where(self.classes.codes < 0, np.nan, self.classes.codes)


def page_data(
    rows: Rows,
    found: Findings | None,
    explanation: Explanation | None,
    scores: Mapping[str, float] | None,
    method: str | None,
) -> dict[str, Any]:
    """The page's data, as assets/types.d.ts describes it. Its `notes` say what was left out."""
    index, notes, drawn = rows.index, list(rows.origin.notes), next(iter(rows.maps.values()))[:, :N_AXES]
    surveys = survey_maps(index, list(rows.maps.values()), rows.class_numbers)
    lists = found.near.of_all_rows() if found else None
    codes = rows.classes.codes if rows.classes else None
    measures, to_review = review_rows(found.suspects, codes, lists) if found and lists is not None else ([], [])
    if not found:
        cause = "This metric has no quick search" if index.has_features else "Some distances are missing"
        notes.append(f"{cause}, so the page has no clusters of the data and no rows to review.")

    tree, strata = None, [] if codes is None else [codes]
    if explanation is not None:
        tree, strata = group_tree(explanation, drawn), [*strata, explanation.membership]
    elif found and found.clustering and lists is not None:
        tree = cluster_tree(found.clustering, lists, drawn, rows.classes)
        strata += list(found.clustering.labels.T)

    features = None
    if rows.table and rows.table.names:
        features = _features(rows.table, drawn, strata, explanation.groups if explanation else [], notes)
    elif rows.table:
        notes.append("There are no features to explain a selection by: distances have none, unless features= is given.")

    return {
        "key": _fingerprint(rows),
        "nRows": index.n,
        "rowNumbers": None if rows.origin.row_numbers is None else pack(rows.origin.row_numbers, "i4"),
        "ids": None if rows.ids is None else pack_texts(as_texts(rows.ids)),
        "idName": name_of(rows.ids, "id"),
        "maps": _maps(rows.maps, surveys, lists, scores, method, notes),
        "layers": [layer.packed(drawn, notes) for layer in filter(None, [rows.label, *measures])]
        + stored_metadata(rows.metadata, drawn, notes),
        "lists": to_review,
        "clusters": tree,
        "features": features,
        "images": rows.images and rows.images.packed(index.n, notes),
        "texts": rows.texts and stored_texts(rows.texts, rows.text_name, rows.shuffled, notes),
        "words": rows.texts and stored_words(rows.texts, rows.shuffled, notes),
        "neighbors": stored_neighbors(index, found.near if found else None, surveys[0], rows.shuffled, notes),
        "sketch": sketch(index, rows.shuffled, notes),
        "notes": notes,
        "palette": PALETTE,
        "largestEffect": LARGEST_EFFECT,
        "nTopFeatures": N_TOP_FEATURES,
        "fewNumbers": _FEW_NUMBERS,
    }


def name_of(column: Any, otherwise: str) -> str:
    """A column's own name, if it has one."""
    name = getattr(column, "name", None)
    return name if isinstance(name, str) and name else otherwise


def _fingerprint(rows: Rows) -> str:
    """What tells these rows from others. It leaves out the maps, so that tags outlast a new one."""
    some = rows.index.X[:: 1 + rows.index.n // 500]
    parts = [some.data, some.indices] if sparse.issparse(some) else [some]
    parts += [] if rows.classes is None else [rows.classes.codes]
    names = [rows.index.n, [] if rows.ids is None else as_texts(rows.ids), rows.classes and rows.classes.names]
    return hashlib.sha256(b"".join([*(part.tobytes() for part in parts), repr(names).encode()])).hexdigest()[:24]


def _maps(
    maps: dict[str, np.ndarray],
    surveys: list[Survey],
    lists: np.ndarray | None,
    scores: Mapping[str, float] | None,
    method: str | None,
    notes: list[str],
) -> list[dict[str, Any]]:
    """Each map is compared with the one before it, and the first with the second."""
    names, rotations, packed = list(maps), turns(list(maps.values())), []
    if (n_axes := max(points.shape[1] for points in maps.values())) > N_AXES:
        notes.append(f"The page holds the first {N_AXES} of the map's {n_axes} axes.")
    if any(turn is not None for turn in rotations):
        notes.append(
            "Some maps are turned or mirrored to match the one before. The download has their own coordinates."
        )
    before = MapNeighbors(maps[names[1]]) if len(maps) > 1 else None
    for place, (name, points) in enumerate(maps.items()):
        by_row = surveys[place].point_scores
        reviews: list[Review] = [
            ([quality_layer(measure, by_row[measure]) for measure in MEASURES if measure in by_row], [])
        ]
        if lists is not None:
            reviews.append(review_placing(misplacement(points, lists)))
        if before is not None:
            own = MapNeighbors(points)
            reviews.append(review_change(*own.change_from(before), names[abs(place - 1)]))
            before = own
        layers = [layer for some, _ in reviews for layer in some]
        if len(maps) > 1:
            layers = [replace(layer, title=layer.title or f"{layer.name.capitalize()} on {name}") for layer in layers]
        # Maps that are named after their methods get those methods' caveats.
        kind = method or name.partition(" ")[0]
        content = packed_map(name, points, surveys[place].scores if scores is None else scores, kind, rotations[place])
        content["layers"] = [layer.packed(points, notes) for layer in layers]
        packed.append(content | {"lists": [listed for _, some in reviews for listed in some]})
    return packed


def _features(
    table: FeatureTable, points: np.ndarray, classes: list[np.ndarray], groups: list[Group], notes: list[str]
) -> dict[str, Any]:
    """Each feature that the page carries is either `exact` or in the `summary`."""
    top = {str(name) for group in groups for name in group.features.index[:N_TOP_FEATURES]}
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
        "To see one for each row, to filter by it or to download it, give it as metadata."
    )
    return {
        "cellOfPoint": pack(summary.cell_of_row, "i4"),
        "nCells": n_cells,
        "centers": pack(summary.centers, "f8"),
        "scales": pack(summary.scales, "f8"),
        "means": pack(summary.means, "i1"),
        "spreads": pack(summary.spreads, "i1"),
    }
