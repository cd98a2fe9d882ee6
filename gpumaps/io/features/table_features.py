"""A table of numbers, categories and texts as rows of numbers."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, ValidationError
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.preprocessing import OneHotEncoder, StandardScaler, normalize
from sklearn.utils.validation import check_is_fitted

from gpumaps.io.atomic import atomic_path
from gpumaps.io.dataset import as_text
from gpumaps.io.features.categories import as_categories, holds_categories
from gpumaps.io.features.pretrained import Pretrained
from gpumaps.io.features.words import split_words
from gpumaps.io.sparse_output import SparseOutputMixin
from gpumaps.io.tables.identifiers import DATE_NAME, ID_NAME, is_running_number
from gpumaps.runtime.progress import Verbose, show_progress
from gpumaps.validation.arrays import Matrix
from gpumaps.validation.columns import holds_numbers
from gpumaps.validation.names import distinct, find, find_all, listed

Columns = Literal["auto"] | str | Sequence[str] | None

_MOST_DENSE_CATEGORIES = 1000
_FEW_ROWS = 5
# A version keeps the tokeniser that made its vocabularies. Version 1 has scikit-learn's.
_TOKENIZERS: dict[int, dict[str, Any]] = {1: {"stop_words": "english"}, 2: {"analyzer": split_words}}


class _Learned(BaseModel):
    """All that a fit learns, as its file holds it."""

    model_config = ConfigDict(extra="forbid")

    version: Literal[1, 2] = 2
    numeric: list[str] = []
    categories: dict[str, list[str]] = {}
    center: list[float] = []
    weights: list[float] = []
    """What each number, once centred, and each category's indicator is multiplied by."""
    text: str | None = None
    pretrained: Pretrained | None = None
    n_components: int = 0
    words: list[str] = []
    idf: list[float] = []


class TableFeatures(SparseOutputMixin, BaseEstimator):
    """Turn a data frame's numbers, categories and texts into rows that a method can map.

    Numbers are standardised, and each category gets an indicator, scaled so that every column of the table has the
    same variance. A text becomes its TF-IDF weights or a pretrained model's vector, and has as much variance as all
    other columns together. With a text, map the rows under ``metric="cosine"``. A warning names any column of numbers
    that outweighs the text in more than a few rows.

    Parameters
    ----------
    categorical : "auto", list of str or None
        The columns of categories. "auto" takes pandas' categoricals, and columns of text with 2 to 50 values that
        recur. A gap is a category; one that the fit did not see has no indicator set.
    text : str, optional
        The column of texts.
    pretrained : str or path, optional
        A sentence-transformers model, by its Hugging Face name or its folder, to use in place of TF-IDF.
    numeric : "auto", list of str or None
        The columns of numbers. "auto" takes all but ids and dates. A gap is filled with the column's mean.
    device : str or torch.device
        Where the pretrained model runs.
    verbose : bool or "auto"
        Whether it shows a progress bar.
    prompt : str, optional
        What the pretrained model reads before each text, such as ``"query: "`` for E5.

    Attributes
    ----------
    numeric_ : list of str
    categories_ : dict of str to list of str
        Each categorical column's categories.
    text_ : str or None

    Examples
    --------
    >>> import pandas as pd
    >>> from gpumaps.io import TableFeatures
    >>> frame = pd.DataFrame({"mass": [3.0, 5.0, 3.0, 5.0], "island": ["Dream", "Dream", "Biscoe", "Biscoe"]})
    >>> TableFeatures().fit(frame).get_feature_names_out().tolist()
    ['mass', 'island=Biscoe', 'island=Dream']
    """

    prompt: str | None = None  # Earlier pickles have none.
    _version: Literal[1, 2] = 2

    def __init__(
        self,
        categorical: Columns = "auto",
        text: str | None = None,
        pretrained: str | os.PathLike[str] | Pretrained | None = None,
        *,
        numeric: Columns = "auto",
        device: Any = "auto",
        verbose: Verbose = "auto",
        prompt: str | None = None,
    ) -> None:
        self.categorical, self.text, self.pretrained = categorical, text, pretrained
        self.numeric, self.device, self.verbose, self.prompt = numeric, device, verbose, prompt

    @property
    def numeric_(self) -> list[str]:
        return self._learned.numeric

    @property
    def categories_(self) -> dict[str, list[str]]:
        return self._learned.categories

    @property
    def text_(self) -> str | None:
        return self._learned.text

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the columns, their categories and scales, and the words."""
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None, *, vectors: np.ndarray | None = None) -> Matrix:
        """`fit` and `transform` in one pass over the texts."""
        frame = _as_frame(X)
        learned = self._choose_columns(frame)
        if learned.numeric:
            scaler = StandardScaler().fit(_numbers(frame, learned.numeric, are_needed=True))
            learned.center, learned.weights = scaler.mean_.tolist(), (1 / scaler.scale_).tolist()
        for name in learned.categories:
            shares = pd.Series(as_categories(frame[name])).value_counts(normalize=True).sort_index()
            learned.categories[name] = list(shares.index)
            variance = 1 - np.square(shares).sum()  # of all its indicators together
            learned.weights += [float(variance**-0.5) if len(shares) > 1 else 1.0] * len(shares)
        texts = None
        if learned.pretrained is not None:
            texts = self._encode_texts(frame, learned, vectors)
            learned.n_components = texts.shape[1]
        elif learned.text is not None:
            vectorizer, texts = _fit_words(as_text(frame[learned.text]), learned)
            learned.words, learned.idf = list(vectorizer.get_feature_names_out()), vectorizer.idf_.tolist()
        if texts is not None and learned.weights:
            spreads = _total_variance(texts), _total_variance(_encode_columns(frame, learned))
            if min(spreads) > 1e-9:
                learned.weights = (np.array(learned.weights) * np.sqrt(spreads[0] / spreads[1])).tolist()
                _warn_of_dominant_numbers(frame, learned, spreads[0])
        self._learned = learned
        return _joined(frame, learned, texts)

    def transform(self, X: Any, *, vectors: np.ndarray | None = None) -> Matrix:
        """Encode rows as the fit did. Columns are matched by name.

        Parameters
        ----------
        X : data frame of pandas, Polars or Arrow
        vectors : array of shape (n_rows, n), optional
            The pretrained model's vectors for these texts, if you have them already.

        Returns
        -------
        float32 array, or CSR array with TF-IDF or over 1,000 categories
            The numbers, the indicators, and then the text.
        """
        check_is_fitted(self)
        frame, learned = _as_frame(X), self._learned
        used = [*learned.numeric, *learned.categories, *filter(None, [learned.text])]
        frame = frame.iloc[:, find_all(used, list(frame.columns), "The fit's columns")].set_axis(used, axis=1)
        return _joined(frame, learned, None if learned.text is None else self._encode_texts(frame, learned, vectors))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The columns' names: a number's own, ``column=category``, and a word or ``column[0]``, ``column[1]``, ..."""
        check_is_fitted(self)
        learned = self._learned
        indicators = [f"{name}={kind}" for name, kinds in learned.categories.items() for kind in kinds]
        components = [f"{learned.text}[{place}]" for place in range(learned.n_components)]
        return np.array(distinct([*learned.numeric, *indicators, *learned.words, *components]), dtype=object)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write what the fit learned as JSON. Of a pretrained model, that is its name, revision and prompt."""
        check_is_fitted(self)
        with atomic_path(path) as temporary:
            temporary.write_text(self._learned.model_dump_json() + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, device: Any = "auto") -> Self:
        """Read what `save` wrote, such as a run's ``table_features.json``."""
        try:
            learned = _Learned.model_validate_json(Path(path).read_bytes())
        except ValidationError as error:
            if error.errors()[0]["loc"] == ("version",):
                raise ValueError(f"{path} has a newer format than this gpumaps reads. Upgrade gpumaps.") from None
            raise ValueError(f"{path} is cut short, damaged or not a saved TableFeatures. Copy it again.") from None
        loaded = cls(list(learned.categories), learned.text, learned.pretrained, numeric=learned.numeric, device=device)
        loaded._learned = learned
        return loaded

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_learned")

    def _choose_columns(self, frame: pd.DataFrame) -> _Learned:
        names = list(frame.columns)
        if self.pretrained is not None and self.text is None:
            raise ValueError("pretrained needs a column of texts. Name it with text.")
        if self.prompt is not None and self.pretrained is None:
            raise ValueError("prompt is for a pretrained model. Name one with pretrained, or leave prompt out.")
        text = None if self.text is None else names[find(str(self.text), names, "text")]
        categorical = _named(self.categorical, names, "categorical")
        numeric = _named(self.numeric, names, "numeric")
        if twice := ({text} & {*categorical, *numeric}) | ({*categorical} & {*numeric}):
            raise ValueError(f"Column {twice.pop()!r} can be only one of text, categorical and numeric.")
        free = [name for name in names if name not in {text, *categorical, *numeric}]
        if _is_auto(self.categorical):
            categorical = [name for name in free if _is_categorical(name, frame[name])]
        if _is_auto(self.numeric):
            numeric = [name for name in free if _is_measurement(name, frame[name])]
        if text is None and not categorical and not numeric:
            raise ValueError("No column holds numbers or categories. Name some with categorical, or one with text.")
        model = self.pretrained
        if model is not None and not isinstance(model, Pretrained):
            model = Pretrained.find(model, "texts")
        if model is not None and self.prompt is not None:
            if not isinstance(self.prompt, str):
                raise TypeError(f"prompt must be text, such as 'query: ', not {self.prompt!r}.")
            model = model.model_copy(update={"prompt": self.prompt})
        categories: dict[str, list[str]] = {name: [] for name in categorical}
        return _Learned(version=self._version, numeric=numeric, categories=categories, text=text, pretrained=model)

    def _encode_texts(self, frame: pd.DataFrame, learned: _Learned, vectors: np.ndarray | None) -> Matrix:
        texts = as_text(frame[learned.text])
        if learned.pretrained is None:
            vectorizer = _vectorizer(learned, vocabulary=learned.words)
            vectorizer.idf_ = np.array(learned.idf, dtype=np.float32)
            return vectorizer.transform(texts)
        if vectors is None:
            with show_progress(self.verbose):
                vectors = learned.pretrained.vectors(list(texts), self.device)
        if np.ndim(vectors) != 2 or len(vectors) != len(texts) or learned.n_components not in (0, vectors.shape[1]):
            raise ValueError(f"vectors must be the model's, one for each of the {len(texts)} rows.")
        # Beside other columns, a long vector would count for more than a short one.
        return normalize(vectors) if learned.weights else vectors


def _as_frame(X: Any) -> pd.DataFrame:
    frame = X.to_pandas() if hasattr(X, "to_pandas") else X
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"TableFeatures takes a data frame, not {type(X).__name__}. Wrap it in pandas.DataFrame.")
    if not len(frame):
        raise ValueError("The data frame has no rows.")
    return frame.set_axis(distinct(map(str, frame.columns)), axis=1)


def _is_auto(columns: Columns) -> bool:
    return isinstance(columns, str) and columns == "auto"


def _named(columns: Columns, names: list[str], option: str) -> list[str]:
    if columns is None or _is_auto(columns):
        return []
    if not np.iterable(columns):
        raise TypeError(f"{option} must be 'auto', a list of columns or None, not {columns!r}.")
    wanted = [columns] if isinstance(columns, str) else map(str, columns)
    return [names[place] for place in dict.fromkeys(find_all(wanted, names, option))]


def _is_categorical(name: str, column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return column.dtype.kind in "OSU" and not holds_numbers(column) and holds_categories(name, column.to_numpy())


def _is_measurement(name: str, column: pd.Series) -> bool:
    if not holds_numbers(column) or column.isna().all() or DATE_NAME.fullmatch(name):
        return False
    values = column.to_numpy(np.float64, na_value=np.nan)
    is_id = ID_NAME.fullmatch(name) and not np.nansum(values % 1)
    return not is_id and not is_running_number(name, values)


def _numbers(frame: pd.DataFrame, names: list[str], *, are_needed: bool = False) -> np.ndarray:
    """These columns, with NaN in their gaps. If they `are_needed`, each must have some value."""
    numbers = np.empty((len(frame), len(names)))
    for place, name in enumerate(names):
        try:
            numbers[:, place] = frame[name].to_numpy(np.float64, na_value=np.nan)
        except (ValueError, TypeError) as error:
            raise ValueError(f"Column {name!r} must hold numbers ({error}). Mend it, or make it categorical.") from None
        if np.isinf(numbers[:, place]).any():
            raise ValueError(f"Column {name!r} holds an infinity. Mend or remove it.")
        if are_needed and np.isnan(numbers[:, place]).all():
            raise ValueError(f"Column {name!r} has no values. Leave it out.")
    return numbers


def _encode_columns(frame: pd.DataFrame, learned: _Learned) -> Matrix:
    """The numbers and the categories."""
    weights, n_numeric = np.array(learned.weights), len(learned.numeric)
    numbers = np.nan_to_num(_numbers(frame, learned.numeric) - learned.center) * weights[:n_numeric]
    if not learned.categories:
        return numbers
    values = np.column_stack([as_categories(frame[name]) for name in learned.categories])
    encoder = OneHotEncoder(categories=list(learned.categories.values()), handle_unknown="ignore")
    encoder.set_output(transform="default")  # Whatever the caller has set for all of scikit-learn.
    indicators = sparse.csr_array(encoder.fit_transform(values)) @ sparse.diags_array(weights[n_numeric:])
    if indicators.shape[1] > _MOST_DENSE_CATEGORIES:
        return sparse.hstack([sparse.csr_array(numbers), indicators], format="csr")
    return np.hstack([numbers, indicators.toarray()])


def _joined(frame: pd.DataFrame, learned: _Learned, texts: Matrix | None) -> Matrix:
    blocks = [_encode_columns(frame, learned)] if learned.weights else []
    blocks += [] if texts is None else [texts]
    if not any(map(sparse.issparse, blocks)):
        return np.hstack(blocks, dtype=np.float32)
    rows = sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr", dtype=np.float32)
    rows.sort_indices()
    return rows


def _vectorizer(learned: _Learned, **options: Any) -> TfidfVectorizer:
    return TfidfVectorizer(sublinear_tf=True, dtype=np.float32, **_TOKENIZERS[learned.version], **options)


def _fit_words(texts: np.ndarray, learned: _Learned) -> tuple[TfidfVectorizer, Matrix]:
    """A word that is in one text alone brings no two together, so it is used only if there are no others."""
    for min_df in (2, 1):
        vectorizer = _vectorizer(learned, min_df=min_df)
        try:
            return vectorizer, vectorizer.fit_transform(texts)
        except ValueError:
            continue
    raise ValueError(f"Column {learned.text!r} has no words, other than ones such as 'the'. Choose another column.")


def _warn_of_dominant_numbers(frame: pd.DataFrame, learned: _Learned, text_variance: float) -> None:
    """Rows in which one number weighs more than a whole text become neighbours, whatever their texts say."""
    numbers = (_numbers(frame, learned.numeric) - learned.center) * learned.weights[: len(learned.numeric)]
    outweighs = np.square(numbers) > text_variance
    is_dominant = outweighs.sum(axis=0) > max(_FEW_ROWS, len(frame) / 1000)
    if names := [name for name, dominates in zip(learned.numeric, is_dominant, strict=True) if dominates]:
        warnings.warn(
            f"The numbers in {listed(names)} outweigh the text in {outweighs[:, is_dominant].any(axis=1).sum():,} of "
            f"{len(frame):,} rows, and so decide where those lie. To leave all numbers out, set "
            "'data.columns=[]' in a run, or numeric=None in TableFeatures; data.exclude leaves out only some.",
            stacklevel=2,
        )


def _total_variance(X: Matrix) -> float:
    return float(StandardScaler(with_mean=False).fit(X).var_.sum())
