import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import gpumaps
from gpumaps.analysis.description.names import _FeatureTerms
from gpumaps.analysis.description.texts import Texts

KINDS = np.arange(150) % 3
BLOBS = np.random.default_rng(0).normal(size=(150, 4)) + 20 * np.eye(4)[KINDS]


def best_level(found, truth):
    return max(adjusted_rand_score(truth, level) for level in found.labels.T)


def test_the_digits_are_one_level_of_a_tree_that_the_table_describes():
    X, digits = load_digits(return_X_y=True)
    found = gpumaps.cluster(X)
    assert found.labels.shape[1] <= 5 and best_level(found, digits) >= 0.88
    assert list(found.table) == ["level", "cluster", "parent", "size", "name", "stability"]
    assert found.table.groupby("level")["size"].sum().eq(len(X)).all()
    for row in found.table.itertuples():
        inside = found.labels[:, row.level] == row.cluster
        assert inside.sum() == row.size and set(found.names(row.level)[inside]) == {row.name}
        assert set(found.labels[inside, row.level - 1] if row.level else [-1]) == {row.parent}
    with pytest.raises(ValueError, match="level must be from 0"):
        found.names(5)


def test_the_seed_decides_whatever_the_threads(monkeypatch):
    X, found = np.random.default_rng(0).normal(size=(300, 5)), []
    for n_threads, seed in ((1, 0), (3, 0), (1, 1)):
        monkeypatch.setattr(torch, "get_num_threads", lambda n=n_threads: n)
        found.append(gpumaps.cluster(X, random_state=seed).table)
    assert found[0].equals(found[1]) and not found[0].equals(found[2])


@pytest.mark.parametrize("n_columns", [2, 10])
def test_the_pieces_of_one_cloud_are_neither_stable_nor_supported(n_columns):
    X = np.random.default_rng(0).normal(size=(2000, n_columns))
    found = gpumaps.cluster(X)
    assert found.table["stability"].max() < 0.8
    assert not gpumaps.explain(X, X[:, :2], groups=found.labels[:, -2]).to_frame()["supported"].any()


@pytest.mark.parametrize("n_columns", [2, 10, 50])
def test_25_rows_planted_among_2000_are_both(n_columns):
    X = np.random.default_rng(0).normal(size=(2000, n_columns))
    X[:25, 0] += 9
    found = gpumaps.cluster(X)
    (own,) = found.table.query(f"level == 0 and cluster == {found.labels[0, 0]}").itertuples()
    inside = found.labels[:, 0] == own.cluster
    assert inside[:25].all() and own.size <= 26 and own.stability >= 0.8
    assert gpumaps.explain(X, X[:, :2], inside).groups[0].supported


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (sparse.csr_array(BLOBS), {"metric": "cosine"}),
        (torch.from_numpy(BLOBS).reshape(-1, 2, 2), {}),
        (cdist(BLOBS, BLOBS), {"metric": "precomputed"}),
        (sparse.csr_array(1.0 * (cdist(BLOBS, BLOBS) < 4)), {"metric": "affinity"}),
        (np.zeros((150, 1)) + np.arange(150)[:, None], {"neighbors": gpumaps.nearest_neighbors(BLOBS, 14)}),
    ],
    ids=["sparse", "images", "distances", "graph", "neighbours"],
)
def test_every_kind_of_input(X, options):
    assert best_level(gpumaps.cluster(X, **options), KINDS) == 1
    assert len(gpumaps.inspect_rows(X, BLOBS[:, :2], KINDS, **options).query("label_doubt == 0")) == 150


def test_copies_share_their_rows_cluster_and_do_not_crowd_out_its_neighbours():
    found = gpumaps.cluster(BLOBS.repeat(20, axis=0))
    assert best_level(found, KINDS.repeat(20)) == 1 and np.array_equal(found.labels, found.labels[::20].repeat(20, 0))


@pytest.mark.parametrize("X", [BLOBS[:2], BLOBS[:3], np.ones((30, 2)), np.eye(2)[np.arange(30) % 2], np.eye(20)])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_awkward_rows_are_all_assigned_and_scored(X, metric):
    found = gpumaps.cluster(X, metric=metric, texts=["some words"] * len(X))
    assert found.labels.min() == 0 and found.table.groupby("level")["size"].sum().eq(len(X)).all()
    assert gpumaps.inspect_rows(X, X[:, :2], np.arange(len(X)) % 2, metric=metric)["outlier"].gt(0).all()


def test_one_row_is_refused():
    with pytest.raises(ValueError, match="at least 2 rows"):
        gpumaps.cluster(BLOBS[:1])


def test_features_name_clusters_but_the_numbers_of_pixels_do_not():
    frame = pd.DataFrame(BLOBS, columns=["height", "mass", "age", "noise"])
    leading = gpumaps.cluster(frame).names(0)[:3].str.split(", ").str[0]
    assert list(leading) == ["higher height", "higher mass", "higher age"]
    by_kind = gpumaps.cluster(BLOBS, features=pd.DataFrame({"kind": np.array([*"xyz"])[KINDS]}))
    assert list(by_kind.names(0)[:3]) == ["kind=x", "kind=y", "kind=z"]
    assert gpumaps.cluster(np.tile(BLOBS, 8)).table["name"].str.fullmatch(r"Cluster \d\.\d+").all()


def test_names_are_phrases_that_tell_siblings_apart_and_are_true_of_their_rows():
    topics = ["Rust source code", "serif fonts", "chess game engine", "racing game", "high speed and performance"]
    rng, kinds = np.random.default_rng(0), np.arange(400) % 5
    X = rng.normal(size=(400, 6)) + 20 * np.eye(6)[[0, 1, 2, 2, 3]][kinds] + 4 * np.outer(kinds == 3, np.eye(6)[5])
    texts = pd.Series([f"Package: {topics[kind]} (v{row})" for row, kind in enumerate(kinds)])
    texts[:40:5] += " festival"
    texts[1::15] = "Package: a serif font"
    found = gpumaps.cluster(X, texts=texts)
    assert list(found.names(0)[:3]) == ["Rust source code", "serif fonts", "game"]
    assert {"chess game engine", "racing game"} <= set(found.table["name"])
    for row in found.table.itertuples():
        own = texts[found.labels[:, row.level] == row.cluster]
        for term in () if row.name.startswith("Cluster") else re.sub(r" \(\d+\)$", "", row.name).split(", "):
            assert own.str.contains(term, case=False, regex=False).mean() >= 0.2
    assert not found.table.duplicated(["level", "name"]).any()


def test_words_keep_their_order_and_spelling():
    texts = [[f"a High v{row} Performance", f"the w{row} plug-in", None][kind] for row, kind in enumerate(KINDS)]
    names = [group.name for group in gpumaps.explain(BLOBS, BLOBS[:, :2], texts=texts).groups]
    assert sorted(names)[1:] == ["High, Performance", "plug-in"] and sorted(names)[0].startswith("Group")


def test_a_merger_of_topics_that_no_word_describes_is_undone():
    X = np.random.default_rng(0).normal(size=(1200, 5))
    plain = gpumaps.cluster(X)
    finest = plain.labels[:, -1]
    found = gpumaps.cluster(X, texts=[f"topic{piece}" for piece in finest])
    assert np.bincount(plain.labels[:, 0]).max() > 5 * np.bincount(finest).max()
    assert not found.table["name"].str.startswith("Cluster").any()
    assert adjusted_rand_score(finest, found.labels[:, -1]) == 1
    assert found.table.groupby("level")["size"].sum().eq(1200).all()


@pytest.mark.parametrize("rows", [BLOBS[:2], BLOBS[:15:3], np.ones((50, 3))], ids=["two", "five", "constant"])
def test_rows_are_not_each_called_a_stable_cluster(rows):
    assert list(gpumaps.cluster(rows).table["size"]) == [len(rows)]


def test_naming_many_clusters_reads_each_row_a_few_times(monkeypatch):
    read, totals = [], _FeatureTerms._totals
    monkeypatch.setattr(_FeatureTerms, "_totals", lambda self, rows: read.append(len(rows)) or totals(self, rows))
    rng = np.random.default_rng(0)
    found = gpumaps.cluster(np.repeat(50 * rng.normal(size=(60, 5)), 16, axis=0) + rng.normal(size=(960, 5)))
    assert len(found.table) >= 60 and 0 < sum(read) <= 3 * found.labels.size


def test_naming_the_top_level_does_not_count_all_texts_again(monkeypatch):
    read, counts = [], Texts._counts
    monkeypatch.setattr(Texts, "_counts", lambda self, rows: read.append(len(rows)) or counts(self, rows))
    found = gpumaps.cluster(BLOBS, texts=np.array(["oak", "elm", "ash"])[KINDS])
    assert set(found.table["name"][:3]) == {"oak", "elm", "ash"} and max(read) < len(BLOBS)
