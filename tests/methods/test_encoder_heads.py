"""The anchor head, and how much of an encoder's training copies the free map."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist
from sklearn.datasets import load_digits, make_blobs
from sklearn.neighbors import NearestNeighbors

import gpumaps
from gpumaps import MAPIT, MDS, TSNE, UMAP, Autoencoder, Contrastive, Isomap, Map, evaluate
from gpumaps.losses import Batch, FuzzyCrossEntropy
from gpumaps.losses.distillation import AnchorCrossEntropy
from gpumaps.models.anchors import QUERY_WIDTH, AnchorHead
from gpumaps.training import Phase, Plan, Ramp, encoder_training
from gpumaps.training.plan import loss_settings, stretched
from gpumaps.training.row_loader import Rows

X, LABELS = load_digits(return_X_y=True)
X = X.astype(np.float32)
SMALL, TINY = {"hidden": [64, 64]}, {"hidden": [8]}


def spread_head(n_anchors, points):
    head = AnchorHead(n_anchors, points.shape[1], np.random.default_rng(0))
    return head, *head.spread_over(points, np.random.default_rng(1)).shares(points)


@pytest.mark.parametrize("n_anchors", [1, 5, 100, 192])
def test_a_point_is_the_mean_of_the_anchors_round_the_likeliest(n_anchors):
    rng = np.random.default_rng(0)
    head = spread_head(n_anchors, rng.normal(size=(900, 3)))[0].double()
    queries = rng.normal(size=(20, QUERY_WIDTH)) * 3
    anchors, logits = head.anchors.detach().numpy(), queries @ head.keys.detach().numpy().T
    wanted = []
    for row in logits:
        near = np.argsort(np.linalg.norm(anchors - anchors[row.argmax()], axis=1))[:8]
        wanted.append(np.average(anchors[near], axis=0, weights=np.exp(row[near])))
    assert head(torch.tensor(queries)).detach().numpy() == pytest.approx(np.array(wanted))


def test_the_head_is_differentiable_in_its_queries_keys_and_anchors():
    rng = np.random.default_rng(0)
    head = spread_head(10, rng.normal(size=(50, 2)))[0].double()

    def points(queries, keys, anchors):
        return torch.func.functional_call(head, {"keys": keys, "anchors": anchors}, queries)

    queries = torch.tensor(rng.normal(size=(3, QUERY_WIDTH)), requires_grad=True)
    assert torch.autograd.gradcheck(points, (queries, head.keys, head.anchors))


def test_a_points_shares_place_it_better_than_its_nearest_anchor():
    points = np.random.default_rng(0).random((4000, 2))
    head, nearest, shares = spread_head(256, points)
    anchors = head.anchors.detach()[nearest].numpy()
    mixed = (anchors * shares.numpy()[:, :, None]).sum(axis=1)
    assert np.linalg.norm(mixed - points, axis=1).mean() < 0.5 * np.linalg.norm(anchors[:, 0] - points, axis=1).mean()


def test_a_map_of_one_point_has_finite_shares():
    assert spread_head(8, np.zeros((40, 2)))[2].sum(dim=1).numpy() == pytest.approx(1)


def test_the_cross_entropy_is_torchs_and_has_no_subnormal_gradient():
    _, nearest, shares = spread_head(64, np.random.default_rng(0).normal(size=(300, 2)))
    loss, dense = (
        AnchorCrossEntropy(None, lambda points: (nearest, shares)),
        torch.zeros(300, 64).scatter(1, nearest, shares),
    )
    logits = torch.tensor(np.random.default_rng(1).normal(size=(300, 64)), dtype=torch.float32, requires_grad=True)
    ours, theirs = loss(3 * logits, Batch(300)), torch.nn.functional.cross_entropy(3 * logits, dense)
    assert ours.item() == pytest.approx(theirs.item(), rel=1e-5)
    assert torch.allclose(*(torch.autograd.grad(value, logits)[0] for value in (ours, theirs)), atol=1e-7)
    (steep,) = torch.autograd.grad(loss(50 * logits, Batch(300)), logits)
    assert not ((steep != 0) & (steep.abs() < torch.finfo().tiny)).any()


def test_doubtful_rows_land_in_a_cluster_and_not_between_two():
    rows, classes = make_blobs(400, 10, centers=2, random_state=0)
    between = np.linspace(rows[classes == 0].mean(axis=0), rows[classes == 1].mean(axis=0), 200)

    def strays(head):
        model = UMAP(encoder=SMALL | {"head": head}, max_iter=200, random_state=0).fit(rows)
        gaps = NearestNeighbors(n_neighbors=1).fit(model.embedding_).kneighbors(model.transform(between))[0]
        return np.mean(gaps > 0.05 * np.ptp(model.embedding_))

    assert strays("anchors") == 0
    assert strays("linear") > 0.1


def test_anchors_keep_more_of_a_new_rows_neighbours():
    fitted, new = X[np.arange(len(X)) % 5 > 0], X[::5]
    true = NearestNeighbors(n_neighbors=15).fit(fitted).kneighbors(new)[1]

    def recall(encoder):
        model = TSNE(encoder=encoder, max_iter=400, random_state=0).fit(fitted)
        found = NearestNeighbors(n_neighbors=15).fit(model.embedding_).kneighbors(model.transform(new))[1]
        return (true[:, :, None] == found[:, None]).any(axis=2).mean()

    assert recall(SMALL) > recall(SMALL | {"head": "linear"}) + 0.05


@pytest.mark.parametrize(
    ("model", "has_anchors"),
    [
        (UMAP(encoder=TINY), True),
        (TSNE(encoder={"name": "conv", "shape": [1, 8, 8]}), True),
        (MDS(encoder=TINY | {"head": "anchors"}), True),
        (UMAP(encoder=TINY | {"head": "linear"}), False),
        (UMAP(encoder="linear"), False),
        (UMAP(encoder=TINY, distill=0), False),
        (UMAP(11, encoder=TINY, backend="torch"), False),
        (MDS(encoder=TINY), False),
        (Isomap(encoder=TINY, n_neighbors=30), False),
        (Autoencoder(encoder=TINY, loss="fuzzy_cross_entropy"), False),
    ],
    ids=lambda value: " ".join(repr(value).split())[:50],
)
def test_the_head_is_chosen_by_the_method_and_survives_saving(model, has_anchors, tmp_path, hurried):
    model.set_params(max_iter=10, random_state=0).fit(X[:100]).save(tmp_path / "model")
    loaded = gpumaps.load(tmp_path / "model")
    assert (loaded.model_.head is not None) == has_anchors
    assert np.array_equal(loaded.transform(X[100:150]), model.transform(X[100:150]))


@pytest.mark.parametrize("n", [2, 3, 9])
@pytest.mark.filterwarnings("ignore:.*is too large for")
def test_a_head_can_have_very_few_rows(n, hurried):
    assert np.isfinite(UMAP(encoder=TINY, max_iter=10).fit_transform(X[:n])).all()


@pytest.mark.parametrize(("distill", "steps"), [(0, 40), (0.25, 30), (None, 4), (1, 0)])
def test_distill_is_the_share_of_steps_that_copy_the_map(distill, steps, hurried):
    assert len(UMAP(encoder=TINY, distill=distill, max_iter=40).fit(X[:100]).history_["step"]) == steps


@pytest.mark.parametrize("method", [UMAP, TSNE])
def test_the_loss_alone_draws_a_good_map_without_a_free_one(method, monkeypatch):
    monkeypatch.setattr("gpumaps.Recipe._pose", None)
    Z = method(encoder={"hidden": [128, 128]}, distill=0, max_iter=500, random_state=0).fit_transform(X)
    assert evaluate(X, Z, LABELS)["purity"] > 0.9


def test_the_loss_alone_follows_the_methods_schedule():
    def watch(trainer):
        seen.append((trainer.loss.repulsion_weight, trainer.optimizer.param_groups[0]["lr"]))

    seen, watch.every = [], 1
    phases = [Phase(100, 7.0, loss={"repulsion_weight": 0.1}), Phase(400, 7.0, loss={"repulsion_weight": Ramp(0, 1)})]
    options = {"encoder": TINY, "distill": 0, "max_iter": 10, "learning_rate": 0.01, "callbacks": [watch]}
    Map(loss=FuzzyCrossEntropy(), plan=Plan(phases), **options).fit(X[:100])
    weights, rates = np.array(seen).T
    assert weights == pytest.approx([0.1, 0.1, *np.arange(8) / 8])
    assert rates[1:] == pytest.approx(0.005 * (1 + np.cos(np.pi * np.arange(1, 10) / 10)))


def test_what_a_phase_sets_lasts_even_if_it_shrinks_to_no_step():
    phases = [Phase(2, 1.0, {"a": Ramp(0, 8)}), Phase(0, 1.0, {"b": 1.0}), Phase(98, 1.0, {"c": 3.0})]
    short = Plan(stretched(Plan(phases), 10, 0.1, {}))
    assert short.steps == 10 and loss_settings(short, 1) == loss_settings(Plan(phases), 100) == {"a": 4, "c": 3}


def test_the_loss_alone_draws_distances_in_the_datas_units():
    plane = np.random.default_rng(0).normal(size=(200, 2)) * 1e4
    model = MDS(encoder=SMALL, distill=0, max_iter=300, random_state=0).fit(plane)
    assert np.abs(pdist(model.embedding_) - pdist(plane)).mean() < 0.05 * pdist(plane).mean()


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (UMAP(distill=0.5), None, "Add encoder='mlp'"),
        (UMAP(encoder="mlp", distill=1.5), None, "distill"),
        (UMAP(encoder={"head": "softmax"}), None, "head.*'linear' or 'anchors'"),
        (UMAP(encoder={"head": "anchors"}, distill=0), None, "head='anchors' needs a non-parametric embedding"),
        (UMAP(encoder="mlp", distill=0, init="pca"), None, "Leave out init"),
        (UMAP(encoder="mlp", distill=0, n_init=2), None, "Leave out n_init"),
        (MAPIT(encoder="mlp", distill=0), None, "needs a true gradient"),
        (Autoencoder(encoder={"head": "anchors"}), None, "head='anchors' needs a non-parametric embedding"),
        (Autoencoder(decoder={"head": "anchors"}), None, "decoder has no head"),
        (Contrastive(distill=0.5), LABELS[:100], "distill=0.5 needs a non-parametric embedding"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_arguments_that_contradict_one_another_are_refused(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X[:100], y)


def test_wide_rows_are_projected_once_and_a_loss_still_sees_them_whole(monkeypatch):
    class Looking(FuzzyCrossEntropy):
        def forward(self, Z, batch):
            if batch.inputs is not None:
                assert torch.equal(batch.own(batch.inputs), batch.pick(torch.from_numpy(X)))
            return super().forward(Z, batch)

    def fit(loss):
        reads.clear()
        model = Map(loss=loss, encoder=TINY | {"compress": 16}, distill=0, max_iter=20, random_state=0)
        return model.fit_transform(X), sum(reads)

    def counting(self, rows):
        reads.append(len(rows) * (self.shape == (64,)))
        return read(self, rows)

    reads, read = [], Rows.read
    monkeypatch.setattr(Rows, "read", counting)
    (once, few), (looked_at, _) = fit(FuzzyCrossEntropy()), fit(Looking())
    monkeypatch.setattr(encoder_training, "free_memory", lambda *_: 0)
    each_time, many = fit(FuzzyCrossEntropy())
    assert many - few == 20 * 3 * 256 - len(X)
    assert np.array_equal(once, looked_at)
    assert np.abs(once - each_time).max() < 1e-3 * np.ptp(once)
