"""The steps that hold a transformer of `gpumaps.preprocessing`."""

import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse

from gpumaps.config.schema import Config
from gpumaps.config.views import View
from gpumaps.io import Dataset
from gpumaps.io.dataset import UNLABELLED, named_features
from gpumaps.io.preprocessing import columns_with_gaps, require_values
from gpumaps.preprocessing import BatchCorrection, FillMissing, JoinViews, NormalizeCounts
from gpumaps.preprocessing.transformer import Transformer
from gpumaps.runs.steps.base import Say, Step
from gpumaps.runs.steps.features import column
from gpumaps.validation.names import find, find_all, is_among, listed

_LARGEST_LOGARITHM = 16


@dataclass(frozen=True)
class Transforming(Step):
    """A step whose `transformer` is of this `kind`. Any other fields are plain values."""

    kind: ClassVar[type[Transformer]]
    transformer: Any

    def save(self) -> dict[str, Any]:
        return vars(self) | {"transformer": self.transformer._state()}

    @classmethod
    def load(cls, saved: dict[str, Any], folder: Path) -> Self:
        return cls(**saved | {"transformer": _plain(cls.kind._from_state(saved["transformer"]))})


@dataclass(frozen=True)
class Counts(Transforming):
    """`data.normalize=counts`."""

    name, kind, describes_rows = "counts", NormalizeCounts, True
    favors_own_rows = True

    @classmethod
    def fit(cls, rows: Dataset, config: Config, say: Say, earlier: Step | None) -> tuple[Self, Dataset]:
        if gappy := columns_with_gaps(rows.X):
            raise ValueError(
                f"Column {rows.column_name(min(gappy))} has gaps, so the depth of their rows is unknown. "
                "With data.normalize=counts, set data.missing=drop, or write 0 where nothing was counted."
            )
        values = rows.X.data if sparse.issparse(rows.X) else rows.X
        if values.max(initial=0) < _LARGEST_LOGARITHM and (rows.X[:100] != rows.X[:100].astype(int)).sum():
            warnings.warn(
                "The values are small and have fractions, so they may be normalised already. If so, remove "
                "data.normalize, or name the raw counts with data.key.",
                stacklevel=2,
            )
        given = {} if config.data.n_genes is None else {"n_genes": config.data.n_genes}
        step = cls(counts := _plain(NormalizeCounts(**given)).fit(rows.X))
        kept, width = len(counts.genes_), rows.X.shape[1]
        chosen = f" Kept the {kept:,} most variable of {width:,} columns (see data.n_genes)." if kept < width else ""
        say(f"Scaled each row to {counts.depth_:,.6g} counts, and took log(1 + x).{chosen}")
        return step, step.apply(rows)

    def apply(self, rows: Dataset, config: Config | None = None) -> Dataset:
        return _with_columns(rows, self.transformer.transform(rows.X), self.transformer)


@dataclass(frozen=True)
class NeighborFill(Transforming):
    """`data.missing=neighbors`."""

    name, kind, describes_rows, repeats_exactly = "neighbors", FillMissing, True, False

    @classmethod
    def fit(cls, rows: Dataset, config: Config, say: Say, earlier: Step | None) -> tuple[Self, Dataset]:
        require_values(rows, "fill its gaps from")
        is_scaled = config.data.standardize or config.data.is_encoded or config.data.views is not None
        step = cls(_plain(FillMissing(standardize=is_scaled, device=config.device, random_state=config.seed)))
        step.transformer.fit(rows.X)
        return step, step.apply(rows)

    def apply(self, rows: Dataset, config: Config | None = None) -> Dataset:
        if config is not None:
            self.transformer.set_params(device=config.device)
        return replace(rows, X=self.transformer.transform(rows.X)) if columns_with_gaps(rows.X) else rows


@dataclass(frozen=True)
class Views(Transforming):
    """`data.views`, whose columns are at these `places`."""

    name, kind = "views", JoinViews
    places: dict[str, list[int]]

    @classmethod
    def fit(cls, rows: Dataset, config: Config, say: Say, earlier: Step | None) -> tuple[Self, Dataset]:
        views, names = config.data.views or {}, named_features(rows)
        weights, metrics = [view.weight for view in views.values()], [view.metric for view in views.values()]
        step = cls(_plain(JoinViews(weights, metrics=metrics)), _places_of(views, names))
        step.transformer.fit(step._split(rows))
        if spare := sorted(set(range(len(names))).difference(*step.places.values())):
            say(f"In no view, and so left out: {listed([names[place] for place in spare])}.")
        return step, step.apply(rows)

    def apply(self, rows: Dataset, config: Config | None = None) -> Dataset:
        X = self.transformer.transform(self._split(rows))
        return replace(rows, X=X, feature_names=self.names(named_features(rows)), row_shape=None)

    def names(self, columns: list[str]) -> list[str]:
        """Those of its columns, from those of the rows before it."""
        return [f"{view}__{columns[place]}" for view, places in self.places.items() for place in places]

    def _split(self, rows: Dataset) -> dict[str, Any]:
        return {view: rows.X[:, places] for view, places in self.places.items()}


@dataclass(frozen=True)
class Batches(Transforming):
    """`data.batch`."""

    name, kind, repeats_exactly = "batches", BatchCorrection, False
    favors_own_rows = True

    @classmethod
    def fit(cls, rows: Dataset, config: Config, say: Say, earlier: Step | None) -> tuple[Self, Dataset]:
        known = [*rows.carried, *(rows.feature_names or ())]  # A misspelt column of numbers is among the features.
        names = [known[place] for place in find_all(config.data.batch or (), known, "data.batch")]
        correction = _plain(BatchCorrection(device=config.device, random_state=config.seed))
        X = correction.fit_transform(rows.X, batch=_batches(rows, names))
        found = " and ".join(f"the {len(kinds):,} batch(es) in {name}" for name, kinds in correction.batches_.items())
        axes = "" if correction.components_ is None else f", on {X.shape[1]} principal axes"
        say(f"Corrected for {found}{axes}.")
        return cls(correction), _with_columns(rows, X, correction)

    def with_batches(self, rows: Dataset, path: Path) -> Dataset:
        """A later file's rows. Where it lacks a column of batches, they are one batch that has the file's name."""
        if not (lacking := [name for name in self.columns if not is_among(name, rows.carried)]):
            return rows
        warnings.warn(f"{path} has no column {listed(lacking)}, so its rows count as one new batch.", stacklevel=2)
        return replace(rows, carried=rows.carried | dict.fromkeys(lacking, np.full(rows.X.shape[0], path.name, object)))

    def apply(self, rows: Dataset, config: Config) -> Dataset:
        correction = self.transformer.set_params(device=config.device)
        return _with_columns(rows, correction.transform(rows.X, batch=_batches(rows, self.columns)), correction)

    @property
    def columns(self) -> list[str]:
        return list(self.transformer.batches_)


def _plain(transformer: Any) -> Any:
    """Whatever the caller has set for all of scikit-learn."""
    return transformer.set_output(transform="default")


def _with_columns(rows: Dataset, X: Any, transformer: Any) -> Dataset:
    if X.shape == rows.X.shape:
        return replace(rows, X=X)
    return replace(
        rows, X=X, feature_names=list(transformer.get_feature_names_out(named_features(rows))), row_shape=None
    )


def _batches(rows: Dataset, names: list[str]) -> dict[str, np.ndarray]:
    batches = {name: column(rows, name, "data.batch") for name in names}
    for name, texts in batches.items():
        if len(lacking := np.flatnonzero(pd.Series(texts, dtype=object).isin(UNLABELLED))):
            raise ValueError(
                f"data.batch: {name!r} is missing (empty or NA) in {len(lacking):,} row(s), the first being row "
                f"{rows.row_numbers[lacking[0]]}. Remove those rows, or give them a name such as 'unknown'."
            )
    return batches


def _places_of(views: dict[str, View], names: list[str]) -> dict[str, list[int]]:
    """A name takes its column, or those made of it. Then each pattern takes what it matches of the columns left."""
    owners: dict[int, str] = {}
    entries = [(view, entry) for view, settings in views.items() for entry in settings.columns]
    for view, entry in sorted(entries, key=lambda pair: "*" in pair[1]):
        if "*" in entry and entry not in names:
            pattern = re.compile(".*".join(map(re.escape, entry.split("*"))), re.IGNORECASE)
            places = [place for place, name in enumerate(names) if place not in owners and pattern.fullmatch(name)]
            if not places:
                raise ValueError(f"data.views.{view}: {entry!r} matches no free column among {listed(names)}.")
        else:
            starts = () if entry in names else (f"{entry}=".casefold(), f"{entry}[".casefold())
            places = [place for place, name in enumerate(names) if name.casefold().startswith(starts)]
            places = places or [find(entry, names, f"data.views.{view}", "column of numbers")]
        for place in places:
            if owners.setdefault(place, view) != view:
                raise ValueError(f"data.views has {names[place]!r} in {owners[place]} and in {view}. Choose one.")
    return {view: [place for place, owner in owners.items() if owner == view] for view in views}
