"""The report: one HTML file in which to explore a map."""

import html
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gpumaps.analysis import explain
from gpumaps.analysis.description.feature_table import FeatureTable, read_features
from gpumaps.analysis.description.texts import Texts
from gpumaps.analysis.findings import Findings, find
from gpumaps.analysis.neighborhoods import Neighborhoods
from gpumaps.analysis.results import Explanation
from gpumaps.io.atomic import atomic_path
from gpumaps.neighbors.exact import ExactIndex
from gpumaps.neighbors.metrics import Metric
from gpumaps.validation.arrays import dense
from gpumaps.validation.columns import as_column
from gpumaps.validation.foreign import beside_vectors
from gpumaps.validation.images import is_image
from gpumaps.validation.names import name_features
from gpumaps.viz.html_report.document import render
from gpumaps.viz.html_report.layers import read_labels, read_metadata
from gpumaps.viz.html_report.maps import read_maps
from gpumaps.viz.html_report.neighborhoods import can_search_all
from gpumaps.viz.html_report.page_data import Origin, Rows, name_of, page_data
from gpumaps.viz.html_report.thumbnails import Thumbnails

_MOST_NAMELESS_FEATURES = 100


@dataclass(frozen=True)
class Report:
    """A written report. A notebook shows it inline, and it can be used wherever a path can.

    Attributes
    ----------
    path : pathlib.Path
    """

    path: Path

    def __fspath__(self) -> str:
        return str(self.path)

    def _repr_html_(self) -> str:
        page = html.escape(self.path.read_text(encoding="utf-8"))
        return (
            '<iframe title="Map report" sandbox="allow-scripts allow-downloads" '
            f'style="width: 100%; height: 760px; border: 1px solid #ddd" srcdoc="{page}"></iframe>'
        )


def report(
    X: Any,
    Z: Any,
    path: str | PathLike[str],
    labels: Any = None,
    *,
    ids: Any = None,
    feature_names: Sequence[str] | None = None,
    method: str | None = None,
    title: str | None = None,
    metric: Metric = "euclidean",
    explanation: Explanation | None = None,
    scores: Mapping[str, float] | None = None,
    features: Any = None,
    texts: Any = None,
    images: Any = None,
    metadata: Any = None,
) -> Report:
    """Write one HTML file in which to explore a map offline. It holds the data, or a summary of them.

    Parameters
    ----------
    X : array, sparse matrix, DataFrame or tensor of shape (n_rows, n_features)
        The data, scaled as they were to make the map. If its rows are images, they are also the default `images`.
    Z : array of shape (n_rows, n_components), or a dict of them
        The map, from any library; or several by name, such as epochs or settings, which a slider moves between.
    path : path
        The file to write. Missing folders are made.
    labels : sequence of length n_rows, optional
        Classes, or numbers for a colour scale; told apart as in `plot`.
    ids : sequence of length n_rows, optional
        Names of rows, for hovering, searching and the download.
    feature_names : sequence of str, optional
        The names of the columns of `features`, or without those of `X`. By default a DataFrame's columns,
        or ``x0``, ``x1``, ...
    method : str, optional
        The method's name, such as ``"umap"``. It chooses the lines on what the map does not mean.
    title : str, optional
    metric : str or callable
        As for `evaluate`.
    explanation : result of `explain`, optional
        Groups to show in place of the clusters that `cluster` finds.
    scores : result of `evaluate`, optional
        The quality figures of a single map, if you have them already.
    features : array, sparse matrix or DataFrame of shape (n_rows, n_columns), optional
        A second table, of numbers or categories, that describes groups and selections in place of `X`.
    texts : sequence of str of length n_rows, optional
        Each row's text, or None, to show, to search and to take keywords from.
    images : array, tensor or sequence of length n_rows, optional
        Each row's image: an array of shape (n_rows, height, width), with 1, 3 or 4 channels before or after those
        two, or with flat rows if the images are square; or a list of arrays, PIL images or paths, with None for none.
    metadata : DataFrame or dict of columns, optional
        Further columns, of classes, numbers or times, to show, to search, and to colour and filter the map by.
        They are also the `covariates` of `explain`. If `X` is a frame with a column of vectors, by default its others.

    Returns
    -------
    Report
        Its `path` is the file; as the last value of a notebook cell, it shows the page.
    """
    path = Path(path).absolute()
    if path.is_dir():
        raise ValueError(f"path must name a file, but {path} is a folder. Try {path / 'report.html'}.")
    page = build_page(
        X, Z, labels, ids=ids, feature_names=feature_names, method=method, title=title, metric=metric,
        explanation=explanation, scores=scores, features=features, texts=texts, images=images, metadata=metadata,
    )  # fmt: skip
    return write_page(page, path)


def write_page(page: str, path: Path) -> Report:
    """Write what `build_page` has made, whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as partial:
        partial.write_text(page, encoding="utf-8")
    return Report(path)


def build_page(
    X: Any,
    Z: Any,
    labels: Any = None,
    *,
    method: str | None = None,
    title: str | None = None,
    metric: Metric = "euclidean",
    explanation: Explanation | None = None,
    scores: Mapping[str, float] | None = None,
    found: Findings | None = None,
    is_widget: bool = False,
    **columns: Any,
) -> str:
    """The HTML that `report` writes, from the same arguments. A run adds its `origin`, and what it has `found`."""
    for name, text in (("method", method), ("title", title)):
        if not isinstance(text, str | None):
            raise TypeError(f"{name} must be text, not {type(text).__name__}.")
    index = ExactIndex(X, metric)
    rows = _read_rows(X, index, Z, labels, **columns)
    if explanation is not None and len(explanation.membership) != index.n:
        raise ValueError(f"explanation is of {len(explanation.membership)} rows, but the map has {index.n}.")
    if scores is not None and len(rows.maps) > 1:
        raise ValueError("scores are those of one map, and Z holds several. Leave scores out, and each is measured.")

    table = rows.table or FeatureTable.empty(index.n)
    if found is None and can_search_all(index):
        found = _find(X, metric, rows, table, with_clusters=explanation is None)
    if found is None and explanation is None and (table.names or rows.texts or rows.images):
        described: dict[str, Any] = {"features": table, "texts": rows.texts, "covariates": rows.metadata}
        explanation = explain(index.X, next(iter(rows.maps.values())), metric=metric, **described)

    shape = f"{index.n:,} rows" + (f" × {index.X.shape[1]:,} features" if index.has_features else "")
    dropped = f"{rows.origin.n_dropped:,} dropped for missing values" if rows.origin.n_dropped else None
    headings = {"title": title or "Map report", "subtitle": " · ".join(filter(None, [method, shape, dropped]))}
    return render(page_data(rows, found, explanation, scores, method) | headings | {"isWidget": is_widget})


def _find(X: Any, metric: Metric, rows: Rows, table: FeatureTable, with_clusters: bool) -> Findings | None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The approximate search")  # The page says how good it is.
        try:
            near = Neighborhoods(X, metric, "cpu", rows.origin.searches)
        except ValueError:  # A map can be judged by distances with gaps, which the search refuses.
            if rows.index.has_features:
                raise
            return None
    about: dict[str, Any] = {"labels": rows.class_numbers, "texts": rows.texts, "covariates": rows.metadata}
    return find(near, rows.index, table=table, seed=rows.origin.seed, with_clusters=with_clusters, **about)


def _read_rows(
    X: Any,
    index: ExactIndex,
    Z: Any,
    labels: Any,
    *,
    ids: Any = None,
    feature_names: Sequence[str] | None = None,
    features: Any = None,
    texts: Any = None,
    images: Any = None,
    metadata: Any = None,
    origin: Origin | None = None,
) -> Rows:
    n_rows = index.n
    table, maps = read_features(X, index, features, feature_names), read_maps(Z, n_rows)
    shuffled = np.random.default_rng(0).permutation(n_rows)
    if images is None and is_image(getattr(X, "shape", ())[1:]):
        images = X
    thumbnails = None if images is None else Thumbnails(images, shuffled)
    return Rows(
        index=index,
        maps=maps,
        shuffled=shuffled,
        table=None if thumbnails and _are_pixels(table, thumbnails) else table,
        ids=None if ids is None else as_column(ids, n_rows, "ids"),
        label=None if labels is None else read_labels(labels, n_rows),
        metadata=read_metadata(beside_vectors(X) if metadata is None else metadata, n_rows),
        texts=None if texts is None else Texts(texts, n_rows),
        text_name=name_of(texts, "text"),
        images=thumbnails,
        origin=origin or Origin(),
    )


def _are_pixels(table: FeatureTable, images: Thumbnails) -> bool:
    """Many features without names are pixels, or as hard to read; but not if they are bits, as fingerprints are."""
    n_features = len(table.names)
    if n_features <= _MOST_NAMELESS_FEATURES or table.names != name_features(None, n_features):
        return images.are(n_features)
    return images.are(n_features) or not np.isin(dense(table.values[:100]), (0, 1)).all()
