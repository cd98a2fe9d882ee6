"""Novelty finds rows of a new kind, and spreads ordinary ones evenly."""

import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.stats import kstest, spearmanr
from sklearn import decomposition
from sklearn.datasets import load_digits, load_iris
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors
from torch.utils.data import TensorDataset

import gpumaps
from gpumaps import compat
from gpumaps.cli import main
from gpumaps.io.safetensors_file import read_saved

pytestmark = pytest.mark.usefixtures("hurried")

X, LABELS = load_digits(return_X_y=True)
SHUFFLED = np.random.default_rng(0).permutation(X[LABELS != 4])
FITTED, USUAL, FOURS = SHUFFLED[:300], SHUFFLED[300:600], X[LABELS == 4][:60]
NEW = np.vstack([USUAL, FOURS])
FORMATS = Path(__file__).parents[1] / "formats"
TINY = {"encoder": {"hidden": [4]}, "max_iter": 1, "random_state": 0}
KINDS = {
    "rows": lambda **options: gpumaps.UMAP(max_iter=1, random_state=0, **options),
    "centres": lambda **options: gpumaps.Autoencoder(**TINY, **options),
    "axes": lambda **options: gpumaps.PCA(10, random_state=0, **options),
}


def auroc(scores, n_usual=300):
    return roc_auc_score(np.arange(len(scores)) >= n_usual, scores)


def unevenness(scores):
    """Between 300 new rows and as many fitted ones, chance alone gives up to 0.13; with 60 held out, 0.22."""
    return kstest(scores, "uniform").statistic


def dense_novelty(among, to_fitted):
    ordinary = np.sort(among)[:, 1:6].mean(axis=1)
    return (ordinary < np.sort(to_fitted)[:, :5].mean(axis=1)[:, None]).mean(axis=1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_digit_left_out_is_found_and_a_twentieth_of_ordinary_rows_is_flagged(kind):
    areas, flagged = [], []
    for digit in range(10):
        others = np.random.default_rng(digit).permutation(X[digit != LABELS])
        scores = KINDS[kind]().fit(others[:1200]).novelty(np.vstack([others[1200:], X[digit == LABELS]]))
        areas.append(auroc(scores, len(others) - 1200))
        flagged.append(np.mean(scores[: len(others) - 1200] > 0.95))
    assert 0.03 <= np.mean(flagged) <= 0.08
    # Rows find every digit, and centres do on average. Axes reconstruct some digits that they never saw.
    assert min(areas) >= 0.95 if kind == "rows" else np.mean(areas) >= (0.95 if kind == "centres" else 0.8)


def test_every_method_has_it_after_loading_and_unpickling_too(make, tmp_path):
    model = make(max_iter=2).fit(FITTED)
    model.save(tmp_path / "model.safetensors")
    scores = model.novelty(NEW)
    assert scores.shape == (360,) and auroc(scores) > 0.85 and unevenness(scores[:300]) < 0.22
    np.testing.assert_array_equal(model.novelty(100 - NEW[:3]), 1)
    np.testing.assert_allclose(model.novelty(NEW[7:8]), scores[7:8], atol=0.01)
    for twin in (gpumaps.load(tmp_path / "model.safetensors"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(twin.novelty(NEW), scores)


def largest_gap(a, b):
    return np.abs(a - b).max()


@pytest.mark.parametrize(
    ("metric", "scipys"),
    [(name, {"metric": name}) for name in ("euclidean", "sqeuclidean", "cityblock", "cosine", "correlation")]
    + [({"name": "minkowski", "p": 3}, {"metric": "minkowski", "p": 3}), (largest_gap, {"metric": "chebyshev"})],
)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_with_rows_it_is_the_share_with_a_smaller_distance_to_five_neighbours(metric, scipys, form):
    rows = np.random.default_rng(0).standard_normal((60, 5))
    fitted, new = rows[:40], 1.2 * rows[40:]
    wanted = dense_novelty(cdist(fitted, fitted, **scipys), cdist(new, fitted, **scipys))
    np.testing.assert_allclose(KINDS["rows"](metric=metric).fit(form(fitted)).novelty(form(new)), wanted, atol=1e-6)


@pytest.mark.parametrize("kind", ["rows", "centres"])
@pytest.mark.parametrize(
    "metric", ["manhattan", "chebyshev", "cosine", "correlation", "hellinger", "jaccard", "tanimoto", "hamming"]
)
def test_every_metric_finds_the_fours_in_sparse_rows_as_in_dense(kind, metric):
    fitted, new = (1.0 * (rows > 7) if metric in ("jaccard", "hamming") else rows for rows in (FITTED, NEW))
    model = KINDS[kind](metric=metric).fit(fitted)
    scores = model.novelty(new)
    assert auroc(scores) > 0.85 and np.mean(scores[:300] > 0.95) < 0.12
    np.testing.assert_allclose(model.novelty(sparse.csr_array(new)), scores, atol=0.02)
    from_sparse = KINDS[kind](metric=metric).fit(sparse.csr_array(fitted))
    assert np.abs(from_sparse.novelty(new) - scores).mean() < 0.05


@pytest.mark.parametrize("metric", ["cosine", "correlation", "hellinger", "jaccard"])
def test_centres_ignore_a_rows_length_if_the_metric_does(metric):
    model = KINDS["centres"](metric=metric).fit(FITTED)
    np.testing.assert_allclose(model.novelty(64 * NEW), model.novelty(NEW), atol=0.02)


@pytest.mark.parametrize("kind", ["rows", "centres"])
@pytest.mark.parametrize("metric", ["cosine", "correlation", "hellinger", "jaccard"])
def test_an_empty_row_is_novel_though_a_few_fitted_ones_are_empty_too(kind, metric):
    """Short texts lie far from each other, and from their means, which are short vectors."""
    words = 1.0 * (np.random.default_rng(0).random((300, 100)) < 0.06)
    words[:4] = 0
    model = KINDS[kind](metric=metric).fit(sparse.csr_array(words))
    assert model.novelty(words[:1]) > 0.95 and model.novelty(sparse.csr_array(words[:1])) > 0.95


@pytest.mark.parametrize("kind", ["rows", "centres"])
def test_places_across_the_date_line_are_near(kind):
    places = np.random.default_rng(0).normal([0, np.pi], 0.05, (500, 2))
    model = KINDS[kind](metric="haversine").fit(places)
    here, wrapped, far = model.novelty([[0, np.pi], [0, -np.pi], [0, 0]])
    assert here == wrapped < 0.9 and far == 1


@pytest.mark.parametrize("kind", ["rows", "centres"])
def test_precomputed_distances_need_no_rows(kind, tmp_path):
    fitted, new = (rows + np.random.default_rng(0).normal(0, 0.1, rows.shape) for rows in (FITTED, NEW))
    among, to_fitted = cdist(fitted, fitted), cdist(new, fitted)
    wanted, search = dense_novelty(among, to_fitted), NearestNeighbors(n_neighbors=20).fit(fitted)
    graphs = search.kneighbors_graph(mode="distance"), search.kneighbors_graph(new, mode="distance")
    for D, D_new in ((among, to_fitted), graphs):
        KINDS[kind](metric="precomputed").fit(D).save(tmp_path / "model.safetensors")
        model = gpumaps.load(tmp_path / "model.safetensors")
        np.testing.assert_allclose(model.novelty(D_new), wanted, atol=0.004)
    assert model.novelty(sparse.csr_array((1, 300))) == 1  # It is near to none.
    with pytest.raises(ValueError, match="never negative"):
        model.novelty(-to_fitted)
    np.testing.assert_array_equal(among, cdist(fitted, fitted))


@pytest.mark.parametrize("make_model", [KINDS["rows"], KINDS["centres"], lambda **m: gpumaps.MDS(max_iter=1, **m)])
@pytest.mark.parametrize("metric", ["euclidean", "precomputed"])
def test_repeats_do_not_make_new_rows_look_novel(make_model, metric):
    fitted = np.vstack([FITTED, FITTED, FITTED[[0] * 100]])
    rows, new = (fitted, NEW) if metric == "euclidean" else (cdist(fitted, fitted), cdist(NEW, fitted))
    scores = make_model(metric=metric).fit(rows).novelty(new)
    assert auroc(scores) > 0.9 and unevenness(scores[:300]) < 0.22


def test_a_recipe_of_ones_own_needs_no_code_for_it():
    class Own(gpumaps.Recipe):
        def make_loss(self):
            return gpumaps.losses.InfoNCE()

    for options, kind in (({"max_iter": 1, "random_state": 0}, "rows"), (TINY, "centres")):
        np.testing.assert_array_equal(Own(**options).fit(FITTED).novelty(NEW), KINDS[kind]().fit(FITTED).novelty(NEW))


def test_rows_that_an_update_adds_are_ordinary_from_then_on():
    model = KINDS["rows"]().fit(FITTED)
    assert np.median(model.novelty(FOURS)) > 0.95
    more = X[LABELS == 4][60:]
    scores = model.update(more).novelty(FOURS)
    assert np.median(scores) < 0.8
    np.testing.assert_allclose(scores, KINDS["rows"]().fit(np.vstack([FITTED, more])).novelty(FOURS), atol=0.01)


def test_a_saved_centre_is_the_mean_of_ten_distinct_rows_or_more_that_calibrate_nothing(tmp_path):
    """Each row has a column of its own, so a centre shows its members."""
    rows = np.hstack([FITTED, np.eye(300)])
    rows[:3, :64] += [[500], [-500], [900]]  # Outliers would be clusters by themselves.
    KINDS["centres"]().fit(np.vstack([rows, rows[[0] * 30]])).save(tmp_path / "model.safetensors")
    saved = read_saved(tmp_path / "model.safetensors", "model", 1)["novelty"]
    members = saved["centres"][:, 64:] > 0
    assert len(members) > 8 and members.sum(axis=1).min() >= 10 and members.sum(axis=0).max() == 1
    np.testing.assert_allclose(saved["centres"], members @ rows / members.sum(axis=1, keepdims=True), atol=1e-9)
    held_out = cdist(rows[~members.any(axis=0)], saved["centres"]).min(axis=1)
    np.testing.assert_allclose(np.sort(saved["gaps"]), np.sort(held_out), rtol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dtype", "offset", "factor"), [("f8", 1e9, 1), ("f4", 0, 2.0**60), ("f4", 0, 2.0**-60)])
def test_the_units_of_the_data_do_not_matter(kind, dtype, offset, factor):
    fitted, new = ((offset + factor * rows).astype(dtype) for rows in (FITTED, NEW))
    assert np.abs(KINDS[kind]().fit(fitted).novelty(new) - KINDS[kind]().fit(FITTED).novelty(NEW)).mean() < 0.05


@pytest.mark.parametrize("kind", KINDS)
def test_frames_tensors_and_files_on_disk(kind, tmp_path):
    names, wanted = [f"pixel{place}" for place in range(64)], KINDS[kind]().fit(FITTED).novelty(NEW)
    model = KINDS[kind]().fit(pd.DataFrame(FITTED, columns=names))
    np.testing.assert_allclose(model.novelty(pd.DataFrame(NEW, columns=names)), wanted, atol=0.02)
    with pytest.raises(ValueError, match="same order"):
        model.novelty(pd.DataFrame(NEW, columns=names[::-1]))
    np.save(tmp_path / "rows.npy", FITTED)
    model.fit(np.load(tmp_path / "rows.npy", mmap_mode="r"))
    torch.testing.assert_close(model.novelty(torch.tensor(NEW)), torch.from_numpy(wanted))
    with pytest.raises(ValueError, match="NaN"):
        model.novelty(NEW * np.nan)


def own_encoder(*first):
    return gpumaps.Contrastive(
        **TINY | {"encoder": torch.nn.Sequential(*first, torch.nn.Flatten(), torch.nn.Linear(64, 2))}
    )


def test_images_and_datasets_count_as_their_pixels():
    fitted, new = (torch.tensor(rows, dtype=torch.float32).reshape(-1, 1, 8, 8) for rows in (FITTED, NEW))
    wanted, classes = KINDS["centres"]().fit(FITTED.astype("f4")).novelty(NEW), np.arange(300) % 2
    convolving = gpumaps.Autoencoder(**TINY | {"encoder": "conv"}).fit(fitted)
    np.testing.assert_allclose(convolving.novelty(new), wanted, atol=0.02)
    streamed = own_encoder().fit(TensorDataset(fitted), classes)
    np.testing.assert_allclose(streamed.novelty(TensorDataset(new)), wanted, atol=0.02)
    np.testing.assert_allclose(streamed.novelty(new), wanted, atol=0.02)


def test_where_it_has_no_meaning_the_error_says_why():
    tokens = torch.tensor(FITTED).long()
    for model, rows, reason in (
        (own_encoder(torch.nn.Embedding(17, 1)).fit(tokens, np.arange(300) % 2), tokens, "token ids"),
        (KINDS["centres"]().fit(np.tile(FITTED[:19], (5, 1))), NEW, "too few distinct rows"),
        (KINDS["axes"]().fit(FITTED[:11]), NEW, "Lower n_components"),
    ):
        with pytest.raises(ValueError, match=reason):
            pickle.loads(pickle.dumps(model)).novelty(rows)


@pytest.mark.parametrize("options", [{}, {"whiten": True}, {"standardize": True}])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_pca_ranks_rows_by_scikit_learns_error_of_reconstruction(options, form):
    scale = np.where(FITTED.std(axis=0) > 0, FITTED.std(axis=0), 1) if "standardize" in options else 1
    theirs = decomposition.PCA(10, svd_solver="full").fit(FITTED / scale)
    errors = np.square(theirs.inverse_transform(theirs.transform(NEW / scale)) - NEW / scale).sum(axis=1)
    scores = KINDS["axes"](**options).fit(form(FITTED)).novelty(form(NEW))
    assert (np.diff(scores[errors.argsort()]) >= 0).all() and len(np.unique(scores)) > 100


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("whiten", [False, True])
def test_a_pca_that_keeps_every_axis_uses_the_mahalanobis_distance(dtype, whiten):
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((2300, 4))
    rows = np.column_stack([draws @ rng.standard_normal((4, 4)), np.ones(2300)]).astype(dtype)
    for n_axes in (4, 5):
        model = gpumaps.PCA(n_axes, whiten=whiten).fit(rows[:2000])
        scores = model.novelty(rows[2000:])
        assert spearmanr(scores, np.square(draws[2000:]).sum(axis=1)).statistic > 0.98 and unevenness(scores) < 0.1
        assert model.novelty([[0, 0, 0, 0, 1.01]]) == 1  # The constant column has moved.


def test_pca_of_few_long_rows_does_not_find_every_new_row_novel():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((500, 10)) @ rng.standard_normal((10, 2000)) + rng.standard_normal((500, 2000))
    assert unevenness(KINDS["axes"]().fit(rows[:200]).novelty(rows[200:])) < 0.15


@pytest.mark.parametrize("file", ["model-1/{}.safetensors", "pickle-0/{}.joblib"])
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_models_of_the_first_release_need_a_new_fit_unless_they_have_their_rows(file):
    load, iris = gpumaps.load if "model" in file else joblib.load, load_iris().data
    assert load(FORMATS / file.format("tsne")).novelty(iris[:1] + 10) == 1
    for name in ("pca", "autoencoder"):
        model = load(FORMATS / file.format(name))
        with pytest.raises(ValueError, match="needs a new fit"):
            model.novelty(iris)
    assert model.set_params(max_iter=1).fit(iris).novelty(iris[:1] + 10) == 1


def test_other_libraries_signatures_have_it():
    assert auroc(compat.UMAP(n_epochs=1).fit(FITTED).novelty(NEW)) > 0.95


def test_the_command_adds_a_last_column_and_keeps_the_users_of_that_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gpumaps.runs.folder.OPTIONAL", {})
    iris = load_iris(as_frame=True).data
    iris[::2].to_csv("old.csv", index=False)
    iris[1::2].assign(novelty="mine").to_csv("new.csv", index=False)
    assert main(["embed", "old.csv", "--method", "pca", "--out", "run", "data.standardize=true"]) == 0
    assert main(["transform", "run", "new.csv", "--out", "map.csv", "--novelty"]) == 0
    table = pd.read_csv("map.csv")
    assert len(table.columns) == 4 and (table["novelty"] == "mine").all()
    wanted = gpumaps.PCA(standardize=True).fit(iris[::2]).novelty(iris[1::2])
    np.testing.assert_allclose(table.iloc[:, -1], wanted, atol=0.015)
