import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import StandardScaler

from gpumaps.io import Dataset, Preprocessing, load_named
from gpumaps.io.preprocessing import warn_of_swamping

GAPPY = np.array([[1, 0, 0.1], [2, np.nan, 0.1], [np.nan, 8, 0.1], [9, 0, 0.1], [0, 3, 0.1], [4, 1, 0.1]])
GAPPY.flags.writeable = False
forms = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])


@forms
@pytest.mark.parametrize("missing", ["mean", "median"])
def test_agrees_with_scikit_learn(form, missing):
    data, is_dense = Dataset(form(GAPPY)), form is np.asarray
    X = Preprocessing.fit(data, missing, standardize=True).apply(data).X
    filled = SimpleImputer(strategy=missing).fit_transform(GAPPY)
    expected = StandardScaler(with_mean=is_dense).fit_transform(filled)
    assert_allclose(X if is_dense else X.toarray(), expected, atol=1e-12)


@forms
def test_missing_values_are_counted_or_dropped(form):
    data = Dataset(form(GAPPY), list("abc"))
    with pytest.raises(ValueError, match=r"2 values are missing.*row 2, column 'b'.*to neighbors, .* or to drop"):
        Preprocessing.fit(data).apply(data)
    assert list(Preprocessing.fit(data, "drop").apply(data).rows) == [1, 4, 5, 6]


@forms
def test_infinity_is_never_filled(form):
    with pytest.raises(ValueError, match="infinity at row 2, column 1"):
        Preprocessing.fit(Dataset(form([[1.0, 2], [np.inf, 3]])), "mean")


def test_restored_from_json_and_applied_by_name():
    data = Dataset(GAPPY, list("abc"))
    fitted = Preprocessing.fit(data, "mean", standardize=True)
    restored = Preprocessing.model_validate_json(fitted.model_dump_json())
    assert_array_equal(restored.apply(Dataset(GAPPY[1:3, ::-1], list("CBA"))).X, fitted.apply(data).X[1:3])
    with pytest.raises(ValueError, match="no column 'c'"):
        restored.apply(Dataset(GAPPY, list("abz")))


@pytest.mark.filterwarnings("error")
def test_only_a_swamping_column_is_warned_of():
    with pytest.warns(UserWarning, match="'proline'.*standardize"):
        warn_of_swamping(load_named("wine"))
    for name in ("iris", "digits", "s_curve"):
        warn_of_swamping(load_named(name))
