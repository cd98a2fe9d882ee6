import json
import pickle
import warnings
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from gpumaps.analysis.description.texts import Texts
from gpumaps.io import TableFeatures, read_data

pytestmark = pytest.mark.filterwarnings("ignore:The numbers in")

FORMATS = Path(__file__).parents[1] / "formats"
WORDS = ["red", "green", "blue", "round", "square", "heavy", "light", "the"]


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    columns = {
        "id": rng.permutation(200) * 3,
        "mass": rng.normal(4000, 800, 200),
        "depth": rng.normal(17, 2, 200),
        "island": rng.choice(list("abcde"), 200),
        "sex": rng.choice(["f", "m", None], 200, p=[0.8, 0.15, 0.05]),
        "year": rng.choice([2007, 2008, 2009], 200),
        "name": [f"bird{row}" for row in range(200)],
        "seen": rng.choice(["2024-01-02", "2024-01-03"], 200),
        "body": [" ".join(rng.choice(WORDS, 5)) for _ in range(200)],
    }
    return pd.DataFrame(columns)


def variance_by_column(features, X, frame):
    names = pd.Series(features.get_feature_names_out()).str.split("=").str[0]
    variances = pd.Series((X.toarray() if sparse.issparse(X) else X).var(axis=0))
    return variances.groupby(names.where(names.isin(frame.columns), "body")).sum().to_dict()


def test_each_column_counts_alike(frame):
    features = TableFeatures()
    X = features.fit_transform(frame)
    assert variance_by_column(features, X, frame) == pytest.approx(
        dict.fromkeys(["mass", "depth", "year", "island", "sex"], 1), rel=1e-4
    )
    assert features.categories_["sex"] == ["(missing)", "f", "m"]
    assert_allclose(X[:, 0], (frame["mass"] - frame["mass"].mean()) / frame["mass"].std(ddof=0), atol=1e-5)


def test_a_text_counts_as_much_as_all_other_columns(frame):
    features = TableFeatures(["year", "ISLAND"], text="body")
    variances = variance_by_column(features, features.fit_transform(frame), frame)
    text = variances.pop("body")
    assert variances == pytest.approx(dict.fromkeys(["mass", "depth", "year", "island"], text / 4), rel=1e-4)


def test_texts_alone_are_textbook_tf_idf(frame):
    frame.loc[0, "body"], frame.loc[1, "body"] = None, "Red unique"
    features = TableFeatures(text="body")
    X = features.fit_transform(frame[["body"]])
    words = sorted(WORDS[:-1])
    assert list(features.get_feature_names_out()) == words
    counts = np.array([[text.lower().split().count(word) for word in words] for text in frame["body"].fillna("")])
    weights = np.where(counts, 1 + np.log(np.maximum(counts, 1)), 0) * (1 + np.log(201 / (1 + (counts > 0).sum(0))))
    expected = weights / np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-9)
    assert_allclose(X.toarray(), expected, atol=1e-6)
    assert_allclose(features.transform(frame).toarray(), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("किसान खेती", "किसान खेती"),
        ("தமிழ் புத்தகம்", "தமிழ் புத்தகம்"),
        ("می\u200cخواهم hy\u00adphen", "می\u200cخواهم hyphen"),
        ("足球比赛。Linux版", "足球 球比 比赛 linux 版"),
        ("パズル・ゲーム", "パズ ズル ゲー ーム"),
        ("น้ำดี", "น้ํา าดี"),
        ("The 2048 game: 1,000 levels, 2 players, v3.11.", "2048 game 1,000 levels players v3.11"),
    ],
)
def test_the_map_and_the_keywords_have_the_same_whole_words(text, words):
    found = TableFeatures(text="body").fit(pd.DataFrame({"body": [text, text]})).get_feature_names_out()
    assert set(found) == set(Texts([text], 1).words) == set(words.split())


def test_stored_features_keep_the_tokeniser_that_made_their_vocabulary():
    """Version 1 cut words at their vowel signs, and took a run of Chinese for one. Never write these files again."""
    new = pd.DataFrame({"body": ["बरसात 足球比赛 2048"]})
    pickled, of_vectors = pickle.loads((FORMATS / "table-features-1/words_and_vectors.pickle").read_bytes())
    first, second = (TableFeatures.load(FORMATS / f"table-features-{version}/words.json") for version in (1, 2))
    old, whole = {"बरस", "足球比赛", "2048"}, {"बरसात", "足球", "球比", "比赛", "2048"}
    for features, words in [(pickled, old), (first, old), (second, whole), (clone(pickled).fit(new), whole)]:
        row = features.transform(new)
        assert set(features.get_feature_names_out()[row.indices]) == words
        assert_allclose(row.data, len(words) ** -0.5, rtol=1e-6)  # Each was in as many texts as the others.
    assert of_vectors.pretrained.prompt is None and clone(of_vectors).prompt is None


@pytest.mark.parametrize("form", ["Decimal", "Fraction", "objects", "Arrow", "Arrow table", "Polars", "Parquet"])
def test_numbers_are_numbers_however_they_are_held(form, tmp_path):
    prices = [Decimal("1.50"), Decimal("0.00"), None, Decimal("1.50"), Decimal("0.00")]
    arrow = pa.table({"price": prices, "order_id": list(map(Decimal, (7, 3, 9, 4, 1)))})
    if form == "Parquet":
        pl.from_arrow(arrow).write_parquet(tmp_path / "t.parquet")
        data = read_data(tmp_path / "t.parquet")
        assert data.feature_names == ["price"]
        return assert_allclose(data.X[:, 0], [1.5, 0, np.nan, 1.5, 0])
    table = {
        "Decimal": arrow.to_pandas(),
        "Fraction": pd.DataFrame({"price": [Fraction(3, 2), Fraction(0), pd.NA, Fraction(3, 2), Fraction(0)]}),
        "objects": pd.DataFrame({"price": [1.5, 0, None, 1.5, 0]}, dtype=object),
        "Arrow": arrow.to_pandas(types_mapper=pd.ArrowDtype),
        "Arrow table": arrow,
        "Polars": pl.from_arrow(arrow),
    }[form]
    assert_allclose(TableFeatures().fit_transform(table), [[1], [-1], [0], [1], [-1]])


def test_a_column_of_numbers_that_outweighs_the_text_is_named(frame):
    table = frame[["body"]].assign(size=np.where(frame.index < 12, 1e6, frame["mass"]), depth=frame.index % 2)
    with pytest.warns(UserWarning, match=r"in size outweigh the text in 12 of 200 rows.*columns=\[\].*numeric=None"):
        TableFeatures(text="body").fit(table)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        TableFeatures(text="body", numeric=None).fit(table)
        TableFeatures(text="body").fit(table.assign(size=frame.index % 3))


def test_new_rows_are_placed_whatever_they_hold(frame):
    features = TableFeatures(["island", "year"]).fit(frame)
    new = frame[:3].assign(island=["z", " a", None], year=[2007.0, np.nan, 2009.0], mass=[np.nan, 1, 2])
    X = pd.DataFrame(features.transform(new[new.columns[::-1]]), columns=features.get_feature_names_out())
    assert [list(row.index[row != 0]) for _, row in X.iterrows()] == [
        ["depth", "year=2007"],
        ["mass", "depth", "island=a"],
        ["mass", "depth", "year=2009"],
    ]


def test_it_is_stored_as_json_and_works_as_a_transformer(frame, tmp_path):
    features = TableFeatures(text="body")
    with pytest.raises(NotFittedError):
        features.transform(frame)
    X = features.fit_transform(frame).toarray()
    features.save(path := tmp_path / "features.json")
    for copy in (TableFeatures.load(path), pickle.loads(pickle.dumps(features)), clone(features).fit(frame)):
        assert_allclose(copy.transform(frame).toarray(), X, atol=1e-6)
    assert make_pipeline(TableFeatures(), PCA(2)).set_output(transform="pandas").fit_transform(frame).shape == (200, 2)
    framing = TableFeatures(text="body").set_output(transform="pandas")
    assert_allclose(framing.fit_transform(frame).toarray(), X)
    assert isinstance(framing.set_params(text=None).fit_transform(frame.drop(columns="body")), pd.DataFrame)
    for text, cause in [(json.dumps(json.loads(path.read_text()) | {"version": 3}), "Upgrade"), ("{", "damaged")]:
        path.write_text(text)
        with pytest.raises(ValueError, match=cause):
            TableFeatures.load(path)


def test_many_categories_stay_sparse():
    X = TableFeatures("code").fit_transform(pd.DataFrame({"code": np.arange(3000) // 2}))
    assert (X.shape, X.nnz) == ((3000, 1500), 3000)


@pytest.mark.parametrize(
    ("arguments", "change", "cause"),
    [
        ({"text": "bdy"}, {}, "Did you mean 'body'"),
        ({"text": "body", "categorical": ["body"]}, {}, "only one of"),
        ({"text": "body"}, {"body": "the a"}, "has no words"),
        ({"pretrained": "some/model"}, {}, "needs a column of texts"),
        ({"text": "body", "prompt": "query: "}, {}, "prompt is for a pretrained model"),
        ({"numeric": ["name"]}, {}, "'name' must hold numbers"),
        ({}, {"mass": np.inf}, "'mass' holds an infinity"),
        ({"numeric": None, "categorical": None}, {}, "No column holds"),
    ],
)
def test_bad_input_is_named(frame, arguments, change, cause):
    with pytest.raises(ValueError, match=cause):
        TableFeatures(**arguments).fit(frame.assign(**change))
