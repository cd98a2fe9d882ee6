"""Removing the differences between batches."""

import warnings
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import torch
from pydantic import Field
from scipy import sparse
from torch import Tensor

from gpumaps.linalg.centred_matrix import Centred
from gpumaps.linalg.principal_axes import exact_axes, with_fixed_signs
from gpumaps.preprocessing import harmony
from gpumaps.preprocessing.transformer import Transformer
from gpumaps.runtime.memory import require_memory
from gpumaps.validation.arguments import Count, Steps
from gpumaps.validation.arrays import Matrix, dense, row_blocks
from gpumaps.validation.columns import as_column, as_texts
from gpumaps.validation.foreign import as_frame
from gpumaps.validation.labels import label_array
from gpumaps.validation.names import find_all, listed

_ROWS_A_CLUSTER, _MOST_CLUSTERS = 30, 100
_LEAST_OVERLAP = 0.05


class BatchCorrection(Transformer):
    """Remove the differences between batches, such as donors or days, by Harmony (Korsunsky and others, 2019).

    Rows are put in soft clusters that favour a mix of batches, and each batch's offset within each cluster is taken
    off. So batches need not hold the same kinds of row. A kind that coincides with a batch may be erased.

    Parameters
    ----------
    n_components : int or None
        Rows with more columns are first taken to this many principal axes. None keeps the columns.
    diversity : float
        How strongly clusters favour a mix of batches: Harmony's θ. Raise it to correct more, up to 5.
    n_clusters : int, optional
        By default one for every 30 rows, and at most 100.
    max_iter : int
        The most rounds of clustering and correcting.
    device : str or torch.device
    random_state : int or None

    Attributes
    ----------
    batches_ : dict
        The names of the batches in each column of `batch`, as text.
    overlap_ : dict
        For each of those, how much of its clusters other batches hold, over their share of all rows: 1 if they are
        evenly mixed, and 0 if they share nothing.
    components_ : array of shape (n_components, n_features) or None
        The principal axes, if the rows were taken to them.
    n_iter_ : int

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from gpumaps.preprocessing import BatchCorrection
    >>> X, _ = make_blobs(600, n_features=10, random_state=0)
    >>> X[300:] += 1
    >>> corrected = BatchCorrection(random_state=0).fit_transform(X, batch=["a"] * 300 + ["b"] * 300)
    >>> corrected.shape
    (600, 10)
    """

    def __init__(
        self,
        *,
        n_components: Count | None = 50,
        diversity: Annotated[float, Field(ge=0, le=5)] = 2.0,
        n_clusters: Count | None = None,
        max_iter: Count = 10,
        device: Any = "auto",
        random_state: Steps | None = None,
    ) -> None:
        self.n_components, self.diversity, self.n_clusters = n_components, diversity, n_clusters
        self.max_iter, self.device, self.random_state = max_iter, device, random_state

    def fit(self, X: Any, y: Any = None, *, batch: Any = None) -> Self:
        """Learn the correction. The arguments are those of `fit_transform`."""
        self.fit_transform(X, batch=batch)
        return self

    def fit_transform(self, X: Any, y: Any = None, *, batch: Any = None) -> np.ndarray:
        """Learn the correction, and return the corrected rows, which are then the reference.

        Parameters
        ----------
        X : array, data frame, sparse matrix, tensor or AnnData of shape (n, d)
        y : ignored
        batch : array of shape (n,), or a data frame, mapping or array of several such columns
            Each row's batch. None may be missing.

        Returns
        -------
        array of shape (n, min(d, n_components))
        """
        with self._fitting() as device:
            X, rng = self._read(X, reset=True), np.random.default_rng(self.random_state)
            n, columns = X.shape[0], _batch_columns(batch, X.shape[0])
            self.batches_ = {name: sorted(column.categories) for name, column in columns.items()}
            for name, names in self.batches_.items():
                if 2 * len(names) > n:
                    raise ValueError(
                        f"{name} has {len(names):,} different values in {n:,} sample(s), so it does not name batches. "
                        "Give a column that many rows share, such as the donor or the day."
                    )
            self._find_axes(X, device, rng)
            order, sizes, design = self._groups(columns)
            n_clusters = min(self.n_clusters or min(max(round(n / _ROWS_A_CLUSTER), 1), _MOST_CLUSTERS), n)
            width = X.shape[1] if self.components_ is None else len(self.components_)
            needed = 4 * n * (n_clusters + 2 * width) + 16 * len(design) * n_clusters * width
            require_memory(needed, f"Correcting {n:,} rows", "Lower n_components or n_clusters.", device)
            rows, blocks = self._centred(X, order, device), harmony.blocks_of(sizes, device)
            centres = harmony.first_centres(rows, n_clusters, rng)
            rounds, rows, observed = harmony.fit_rounds(rows, blocks, design, centres, self.diversity, self.max_iter)
            self.rounds_, self.n_iter_ = [tuple(parts) for parts in rounds], len(rounds)
            self.cluster_means_ = harmony.cluster_means(rows, rounds[-1].centres)
            self._measure_overlap(observed)
            return self._in_given_units(rows, order, X.dtype)

    def transform(self, X: Any, *, batch: Any = None) -> np.ndarray:
        """Correct more rows. The reference does not move.

        A row of a fitted batch is corrected as the fit's own were, whatever rows come with it. A new batch is placed on
        the reference by Symphony (Kang and others, 2021), which goes by all of its rows: give them together.

        Parameters
        ----------
        X : array, data frame, sparse matrix, tensor or AnnData of shape (m, d)
        batch : as in `fit_transform`, optional
            By default the rows are one new batch.

        Returns
        -------
        array of shape (m, min(d, n_components))
        """
        with self._working() as device:
            X = self._read(X, reset=False)
            if batch is None:
                order, sizes = np.arange(X.shape[0]), np.array(X.shape[:1])
                design = np.zeros((1, sum(map(len, self.batches_.values()))))
            else:
                order, sizes, design = self._groups(self._matched(_batch_columns(batch, X.shape[0])))
            rows, rounds = self._centred(X, order, device), [harmony.Round(*parts) for parts in self.rounds_]
            is_new, ends = design.sum(axis=1) < len(self.batches_), np.cumsum(sizes)
            blocks = [block for block in harmony.blocks_of(sizes, device) if not is_new[block[0]]]
            rows = harmony.replay(rows, blocks, design, rounds)
            for start, end in zip((ends - sizes)[is_new].tolist(), ends[is_new].tolist(), strict=True):
                rows[start:end] = harmony.place_new_batch(rows[start:end], rounds[-1].centres, self.cluster_means_)
            return self._in_given_units(rows, order, X.dtype)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The columns' own names, or PC1, PC2, ... for principal axes."""
        names = self._names_in(input_features)
        if self.components_ is None:
            return names
        return np.array([f"PC{axis + 1}" for axis in range(len(self.components_))], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _find_axes(self, X: Matrix, device: torch.device, rng: np.random.Generator) -> None:
        centred = Centred(X, device)
        self.mean_, self.scale_ = centred.mean, centred.scale
        self.components_: np.ndarray | None = None
        if self.n_components is not None and X.shape[1] > self.n_components:
            axes = exact_axes(centred, min(int(self.n_components), X.shape[0] - 1), rng)[1]
            self.components_ = with_fixed_signs(axes).T.contiguous().numpy()

    def _centred(self, X: Matrix, order: np.ndarray, device: torch.device) -> Tensor:
        """The rows in `order`, about their mean and on the axes if there are any, in float32."""
        axes = None if self.components_ is None else self.components_.T.astype(X.dtype, order="C")
        mean, stays_sparse = self.mean_.astype(X.dtype), sparse.issparse(X) and axes is not None
        rows = np.empty((len(order), X.shape[1] if axes is None else axes.shape[1]), np.float32)
        for part in row_blocks(len(order), rows.shape[1] if stays_sparse else X.shape[1], 1 << 19):
            if stays_sparse:
                block = X[order[part]] @ axes - mean @ axes
            else:
                block = dense(X[order[part]]) - mean
                block = block if axes is None else block @ axes
            rows[part] = block / self.scale_
        return torch.from_numpy(rows).to(device)

    def _in_given_units(self, rows: Tensor, order: np.ndarray, dtype: Any) -> np.ndarray:
        corrected = np.empty(rows.shape, dtype)
        corrected[order] = rows.cpu().numpy()
        corrected *= self.scale_
        if self.components_ is None:
            corrected += self.mean_
        return corrected

    def _matched(self, columns: dict[str, pd.Categorical]) -> dict[str, pd.Categorical]:
        """New rows' columns of batches, under the fit's names. A single one needs no name."""
        if len(columns) != len(self.batches_):
            raise ValueError(
                f"batch has {len(columns)} column(s), but the fit had {len(self.batches_)}: "
                f"{listed(list(self.batches_))}. Give the same."
            )
        places = [0] if len(columns) == 1 else find_all(self.batches_, list(columns), "batch")
        return {name: list(columns.values())[place] for name, place in zip(self.batches_, places, strict=True)}

    def _groups(self, columns: dict[str, pd.Categorical]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An order that brings together the rows of each combination of batches; their counts; and the design."""
        groups: Any = 0
        for column in columns.values():
            groups = pd.factorize(groups * len(column.categories) + column.codes.astype(np.int64))[0]
        order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
        firsts = order[np.cumsum(sizes) - sizes]
        marks = [
            np.asarray(columns[name][firsts])[:, None] == np.array(self.batches_[name], object) for name in columns
        ]
        return order, sizes, np.hstack(marks).astype(np.float64)

    def _measure_overlap(self, observed: np.ndarray) -> None:
        self.overlap_: dict[str, dict[str, float]] = {}
        for column, names in self.batches_.items():
            own, observed = observed[: len(names)], observed[len(names) :]
            found = (own * (1 - own / own.sum(axis=0).clip(min=1e-30))).sum(axis=1) / own.sum(axis=1)
            overlaps = found / (1 - own.sum(axis=1) / own.sum()) if len(names) > 1 else np.ones(1)
            self.overlap_[column] = dict(zip(names, overlaps.tolist(), strict=True))
            if apart := [repr(name) for name, overlap in self.overlap_[column].items() if overlap < _LEAST_OVERLAP]:
                warnings.warn(
                    f"In {column}, {listed(apart)} share{'s' if len(apart) == 1 else ''} no neighbourhood with any "
                    "other batch, and so cannot be corrected. Such a batch holds other kinds of row, or differs too "
                    "much: check that all were normalised alike.",
                    stacklevel=4,
                )


def _batch_columns(batch: Any, n_rows: int) -> dict[str, pd.Categorical]:
    """Each column of batches under its name, as text, so that 1, 1.0 and "1" are one batch."""
    if batch is None:
        raise ValueError("BatchCorrection needs each row's batch: pass batch=..., such as a column of donors.")
    if (frame := as_frame(batch)) is not None and np.ndim(batch) == 2:
        batch = dict(frame.items())
    elif not isinstance(batch, Mapping):
        values = batch if hasattr(batch, "cat") else label_array(batch)
        several = values.ndim == 2 and len(values) == n_rows
        batch = {f"batch{place + 1}": part for place, part in enumerate(values.T)} if several else {"batch": values}
    if not batch:
        raise ValueError("batch has no columns. Give at least one.")
    columns = {}
    for name, values in batch.items():
        codes, found = pd.factorize(as_column(values, n_rows, str(name)), use_na_sentinel=False)
        texts = pd.Categorical(as_texts(pd.Series(found)))
        columns[str(name)] = column = texts[codes]
        if "" in texts.categories:
            lacking = np.flatnonzero(column == "")
            raise ValueError(
                f"{name} is missing in {len(lacking):,} row(s), the first being row {lacking[0]}, counting from 0. "
                "Drop those rows, or give them a name such as 'unknown'."
            )
    return columns
