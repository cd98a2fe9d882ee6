"""A caller's labels: whether they are classes, and if so as whole numbers."""

from numbers import Real
from typing import Any

import numpy as np

from gpumaps.validation.arrays import as_matrix, is_tensor

_MOST_FRACTIONAL_CLASSES = 10


def are_continuous(labels: Any) -> bool:
    """Whether labels are measurements: numbers with fractions, unless a few of those repeat, as doses do."""
    import pandas as pd

    values = pd.Series(label_array(labels).ravel()).dropna().infer_objects()
    has_fractions = values.dtype.kind == "f" and bool((values % 1 != 0).any())
    return has_fractions and values.nunique() > min(_MOST_FRACTIONAL_CLASSES, len(values) / 2)


def encode(labels: Any, n_rows: int, name: str) -> tuple[np.ndarray, list[Any]]:
    """Each row's place among the distinct labels, or -1 if its label is missing, and those labels.

    None, NaN, pandas' NA and masked values are missing. So is -1, unless it is a value among others: beside 1 alone,
    or with lower numbers.
    """
    import pandas as pd

    values = label_array(labels)
    if values.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(f"{name} must hold one value for each of the {n_rows} rows, not shape {values.shape}.")
    try:
        codes, found = pd.factorize(values.ravel(), sort=True)
        classes = pd.Index(found).tolist() if found.dtype.kind in "mM" else found.tolist()
    except TypeError:
        codes, classes = _in_order_of_appearance(values.ravel(), name)
    negative = [label for label in classes if isinstance(label, Real) and label < 0]
    if negative == [-1] and classes != [-1, 1]:
        mark = classes.index(-1)
        codes = np.where(codes == mark, -1, codes - (codes > mark))
        del classes[mark]
    return codes, classes


def as_numbers(labels: Any, name: str) -> np.ndarray:
    """Measurements as a float64 matrix with a row for each, and NaN for whatever marks a missing class."""
    import pandas as pd

    values = np.atleast_1d(label_array(labels))
    if values.dtype == object:
        values = np.where(pd.isna(values), np.nan, values)
    return as_matrix(values.reshape(len(values), -1), name, allow_nan=True).astype(np.float64)


def label_array(labels: Any) -> np.ndarray:
    """Labels of any kind as an array, in which missing ones are still missing."""
    if is_tensor(labels):
        labels = labels.detach().cpu()
        return (labels.float() if str(labels.dtype) == "torch.bfloat16" else labels).numpy()
    if isinstance(labels, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(labels), np.array(None), labels.data.astype(object))
    # As objects, a list's NaN is not turned into the text "nan".
    return np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None)


def _in_order_of_appearance(values: np.ndarray, name: str) -> tuple[np.ndarray, list[Any]]:
    """For labels of kinds that cannot be compared, such as bytes and numbers."""
    import pandas as pd

    try:
        codes, classes = pd.factorize(values)
    except TypeError as error:
        raise TypeError(f"{name} must hold one number or text for each row ({error}).") from None
    return codes, classes.tolist()
