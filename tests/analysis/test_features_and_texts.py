import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist, pdist
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import kneighbors_graph

from gpumaps.analysis import Rule, explain

LABELS = np.arange(150) % 3
X = np.random.default_rng(0).normal(size=(150, 4)) + 20 * np.eye(4)[LABELS]
Z = X[:, :2]
TOPICS = ["Chess game", "serif font", "mail server"]
TEXTS = [f"The {TOPICS[label]} package, {row} secret{row}" for row, label in enumerate(LABELS)]


def groups(data=X, **options):
    return explain(data, Z, groups=LABELS, **options).groups


def test_keywords_are_the_words_that_mark_a_group_and_quotes_its_typical_rows():
    for group, topic in zip(groups(texts=TEXTS), TOPICS, strict=True):
        assert group.keywords == topic.lower().split()
        assert group.quotes == [TEXTS[row] for row in group.typical[:3]]
        assert ", ".join(group.keywords) in group.summary and group.quotes[0] in group.summary
    assert [(group.keywords, group.quotes) for group in groups()] == [([], [])] * 3


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        ("Шахматы, Straße!", ["шахматы", "straße"]),
        ("cafe\u0301 ＧＮＵ", ["café", "gnu"]),
        ("हिन्दी किताब", ["हिन्दी", "किताब"]),
        ("Linux输入法。", ["linux", "输入", "入法"]),
    ],
)
def test_keywords_in_other_scripts(text, keywords):
    assert groups(texts=np.where(LABELS == 0, text, "other words"))[0].keywords == keywords


@pytest.mark.parametrize("nothing", [None, np.nan, pd.NA, "", " \n"])
def test_missing_texts_are_neither_words_nor_quotes(nothing):
    assert [(group.keywords, group.quotes) for group in groups(texts=[nothing] * 150)] == [([], [])] * 3
    texts = pd.Series([nothing] * 140 + TEXTS[140:], index=np.arange(150)[::-1])
    first = groups(texts=texts)[0]
    assert first.keywords == ["chess", "game"]
    assert sorted(first.quotes) == TEXTS[141::3]


def test_a_quote_is_one_short_line_without_control_codes():
    texts = np.array(["<b>=1+1</b>\r\n\x1b[2J\u202e\ud800 end", "word " * 1000, b"caf\xc3\xa9"], dtype=object)[LABELS]
    hostile, long, encoded = groups(texts=texts)
    assert hostile.quotes == ["<b>=1+1</b> [2J \ufffd end"] and hostile.summary.isprintable()
    assert len(long.quotes[0]) <= 200 and long.quotes[0].endswith("…")
    assert encoded.quotes == ["café"]


def test_a_namer_gets_keywords_but_no_text_and_no_word_of_a_single_row():
    own_words, prompts = sparse.eye_array(150), []
    names = [f"secret{row}" for row in range(150)]
    groups(texts=TEXTS, features=own_words, feature_names=names, namer=lambda text: prompts.append(text) or "Name")
    assert [json.loads(text.splitlines()[-1])["keywords"] for text in prompts] == [t.lower().split() for t in TOPICS]
    assert "secret" not in "".join(prompts) and "package" not in "".join(prompts)


def baskets():
    """Group 0 always lacks what all others have, and mostly has something of its own."""
    rng = np.random.default_rng(0)
    counts = 1.0 * (rng.random((150, 30)) < 0.05)
    counts[:, 0], counts[:, 1] = LABELS != 0, (LABELS == 0) & (rng.random(150) < 0.8)
    return counts


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_sparse_data_lead_with_what_is_present(form):
    group = groups(form(baskets()))[0]
    effects = group.features["effect"]
    assert effects.index[0] == "x1" and effects[effects < 0].index[0] == "x0"
    assert (effects[: (effects > 0).sum()] > 0).all()
    assert "with higher x1" in group.summary and "lower" not in group.summary
    assert group.rule.conditions[0][:2] == ("x1", ">")
    assert groups(baskets() + 1)[0].features.index[0] == "x0"


def test_a_group_that_has_nothing_of_its_own_is_told_by_what_it_lacks():
    group = groups(baskets() * (LABELS != 0)[:, None])[0]
    assert "with lower x0" in group.summary and str(group.rule) == "x0 < 0.5"


def test_the_auc_of_sparse_columns_with_ties_signs_and_stored_zeros():
    values = sparse.csr_array(baskets() * np.random.default_rng(1).integers(-2, 3, (150, 30)))
    values.data[::7] = 0
    auc = groups(values)[1].features["auc"][[f"x{column}" for column in range(30)]]
    np.testing.assert_allclose(auc, [roc_auc_score(LABELS == 1, column) for column in values.toarray().T])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, pd.DataFrame])
def test_features_describe_the_groups_and_the_data_judge_them(form):
    genes = np.random.default_rng(1).normal(size=(150, 3)) + np.eye(3)[LABELS]
    options = {"feature_names": ["a", "b", "c"]}
    for both, by_data, by_genes in zip(
        groups(features=form(genes), **options), groups(), groups(genes, **options), strict=True
    ):
        pd.testing.assert_frame_equal(both.features, by_genes.features)
        assert both.rule == by_genes.rule
        assert both.supported and not by_genes.supported
        assert both.typical.tolist() == by_data.typical.tolist()


def test_categories_describe_groups_beside_numbers():
    frame = pd.DataFrame({"id": TEXTS, "kind": pd.Categorical.from_codes(LABELS - 1, ["b", "c"])})
    frame["mass"], frame["site"] = 100 - X[:, 0], np.where(np.arange(150) < 100, "north", None)
    light, second, _ = groups(features=frame)
    assert set(second.features.index) == {"mass", "kind=b", "kind=c", "site=north"}
    assert second.features.loc["site=north", "mean"] == pytest.approx(33 / 50)
    assert "with kind=b in 100%" in second.summary and str(second.rule) == "kind=b"
    assert "with lower mass." in light.summary
    assert groups(features=frame["kind"], feature_names=["k"])[2].features.index[0] == "k=c"
    assert groups(features=frame[["id"]])[0].features.empty
    assert "with lower mass." in groups(features=frame["mass"].map(Decimal))[0].summary


@pytest.mark.parametrize("metric", ["cosine", "manhattan"])
def test_typical_rows_are_central_under_the_metric(metric):
    rows = np.flatnonzero(LABELS == 0)
    remoteness = cdist(X[rows], X[rows], metric.replace("manhattan", "cityblock")).sum(axis=1)
    assert groups(metric=metric)[0].typical.tolist() == rows[remoteness.argsort()[:5]].tolist()


@pytest.mark.parametrize("share_missing", [0, 0.1])
def test_distances_are_explained_by_features_or_texts(share_missing):
    distances = pdist(X)
    distances[np.random.default_rng(0).random(len(distances)) < share_missing] = np.nan
    for place, group in enumerate(groups(distances, metric="precomputed", features=X)):
        assert group.supported and group.features.index[0] == f"x{place}"
    group = groups(distances, metric="precomputed", texts=TEXTS)[0]
    assert (group.keywords, group.rule, len(group.features)) == (["chess", "game"], None, 0)
    half = explain(distances, Z, (LABELS == 0) & (X[:, 3] > 0), metric="precomputed", texts=TEXTS).groups[0]
    assert half.separation < 0.5


def test_a_graph_of_neighbours_is_described_but_not_judged():
    group = groups(kneighbors_graph(X, 10, mode="distance"), metric="precomputed", texts=TEXTS)[1]
    assert group.keywords == ["serif", "font"] and set(LABELS[group.typical]) == {1}
    assert np.isnan(group.separation) and not group.supported and "Too few distances" in group.summary


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"texts": TEXTS[1:]}, "texts must hold one value for each of the map's 150 rows"),
        ({"texts": "x" * 150}, "texts must hold"),
        ({"features": X[1:]}, "150 rows but features has 149"),
        ({"features": X[:, :2], "feature_names": list("abcd")}, "each of the 2 columns"),
        ({"features": pd.DataFrame({"kind": "a", "mass": [np.nan] * 150})}, "features contains NaN.*'mass'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        groups(**options)


def test_a_rule_names_categories_without_a_threshold():
    assert str(Rule((("a=b", "<", 0.5), ("mass", "<", 0.5)), 1, 1, categories=frozenset({"a=b"}))) == (
        "not a=b and mass < 0.5"
    )
    assert str(groups(features=pd.Series(list("abc") * 50))[1].rule) == "x0=b"


@pytest.mark.parametrize("library", ["anndata", "polars", "pyarrow"])
def test_other_libraries_tables_keep_their_names(library):
    module, frame = pytest.importorskip(library), pd.DataFrame(X, columns=list("abcd")).rename(index=str)
    table = getattr(module, {"anndata": "AnnData", "polars": "from_pandas", "pyarrow": "table"}[library])(
        frame if library == "anndata" else frame.reset_index(drop=True)
    )
    for found in (groups(table), groups(features=table)):
        assert [group.features.index[0] for group in found] == ["a", "b", "c"]
