"""Contrastive's losses, its three kinds of positives, and the inputs that a user's encoder may take."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.neighbors import KNeighborsClassifier
from torch import nn
from torch.utils.data import TensorDataset

from gpumaps.graph import Data
from gpumaps.losses import Batch
from gpumaps.losses.contrastive import ContrastiveTriplet, InfoNCE
from gpumaps.methods.contrastive import Contrastive
from gpumaps.methods.core.serialization import load

QUICK = {"max_iter": 150, "batch_size": 64, "random_state": 0}


def held_out_accuracy(model, new_rows, classes):
    n = len(model.embedding_)
    classifier = KNeighborsClassifier(15).fit(np.asarray(model.embedding_), classes[:n])
    return classifier.score(np.asarray(model.transform(new_rows)), classes[n:])


def drowned_classes():
    """Three classes in the first column, and far louder noise in the other four."""
    rng = np.random.default_rng(0)
    classes = rng.integers(3, size=600)
    return np.column_stack([classes, 4 * rng.standard_normal((600, 4))]).astype(np.float32), classes


class BagOfTokens(nn.Module):
    def __init__(self):
        super().__init__()
        self.vectors = nn.Parameter(torch.randn((30, 2), generator=torch.Generator().manual_seed(0)) / 10)

    def forward(self, tokens):
        return nn.functional.embedding(tokens, self.vectors).mean(dim=1)


def documents():
    rng = np.random.default_rng(0)
    topics = rng.integers(3, size=400)
    return torch.from_numpy(10 * topics[:, None] + rng.integers(10, size=(400, 8))), topics


@pytest.mark.parametrize("kind", [InfoNCE, ContrastiveTriplet])
def test_value_and_gradient_match_the_dense_formula(kind):
    n, rng = 40, np.random.default_rng(0)
    X, Z = rng.standard_normal((n, 5)), torch.from_numpy(rng.standard_normal((n, 2))).requires_grad_()
    loss, points = kind(5), Z.detach().float().requires_grad_()
    loss.prepare(Data(X))
    q, near = 1 / (1 + (Z[:, None] - Z).square().sum(dim=2)), torch.from_numpy(cdist(X, X).argsort(axis=1)[:, 1:6])
    if kind is InfoNCE:
        positive, negative = q.gather(1, near).prod(dim=1) ** (1 / 5), 16 * (q.sum(dim=1) - 1) / (n - 1)
    else:
        positive, negative = q.gather(1, near.repeat(1, 4)), q.gather(1, loss.triplets.far.reshape(n, -1).long())
    truth = -(positive / (positive + negative)).log().mean()
    (true_gradient,) = torch.autograd.grad(truth, Z)
    value = loss(points, Batch(n))
    value.backward()
    assert value.item() == pytest.approx(truth.item(), rel=1e-4)
    assert (points.grad - true_gradient).norm() < 1e-3 * true_gradient.norm()


def test_rows_without_a_class_fall_back_on_their_neighbours():
    X, classes = drowned_classes()
    classes[:100] = -1
    loss = InfoNCE(5)
    loss.prepare(Data(X, classes))
    positives = loss.positives.indices.reshape(-1, 5).numpy()
    assert (classes[positives[100:]] == classes[100:, None]).all()
    assert np.array_equal(positives[:100], cdist(X[:100], X).argsort(axis=1)[:, 1:6])


@pytest.mark.parametrize("objective", ["infonce", "triplet"])
def test_labels_or_views_find_classes_that_neighbours_miss(objective):
    X, classes = drowned_classes()

    def with_new_noise(rows):
        return torch.cat([rows[:, :1], 4 * torch.randn_like(rows[:, 1:])], dim=1)

    def accuracy(y=None, **options):
        model = Contrastive(objective=objective, encoder={"hidden": [32]}, learning_rate=0.03, **QUICK, **options)
        return held_out_accuracy(model.fit(X[:400], y), X[400:], classes)

    assert accuracy() < 0.6
    assert accuracy(classes[:400]) > 0.95
    assert accuracy(augment=with_new_noise) > 0.95


def test_augmenting_is_seeded_and_touches_neither_global_state_nor_the_input():
    X, state = drowned_classes()[0], torch.get_rng_state()
    model = Contrastive(augment=lambda rows: rows.add_(torch.randn_like(rows)), max_iter=5, random_state=0)
    Z = model.fit_transform(X)
    assert torch.equal(state, torch.get_rng_state())
    assert np.array_equal(X, drowned_classes()[0])
    with torch.random.fork_rng([]):
        torch.manual_seed(1)
        assert np.array_equal(Z, model.fit_transform(X))
    np.testing.assert_allclose(model.transform(X), Z, atol=1e-5)


@pytest.mark.parametrize("wrap", [lambda tokens: tokens, TensorDataset], ids=["tensor", "dataset"])
def test_token_ids_reach_the_encoder_as_integers_and_the_model_loads(wrap, tmp_path):
    tokens, topics = documents()
    model = Contrastive(encoder=BagOfTokens(), learning_rate=0.05, **QUICK).fit(wrap(tokens[:300]), topics[:300])
    assert held_out_accuracy(model, wrap(tokens[300:]), topics) == 1
    model.save(tmp_path / "model.safetensors")
    loaded = load(tmp_path / "model.safetensors", encoder=BagOfTokens())
    np.testing.assert_allclose(loaded.transform(tokens[:300].numpy()), model.embedding_, atol=1e-5)


def test_a_dataset_of_images_is_mapped_from_views_alone():
    classes = np.random.default_rng(0).integers(3, size=300)
    images = torch.eye(3)[classes][:, None, :, None].expand(-1, 1, 3, 4)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Conv2d(1, 4, 2), nn.Flatten(), nn.Linear(24, 2))
    model = Contrastive(encoder=network, augment=lambda rows: rows + torch.randn_like(rows) / 5, **QUICK)
    assert held_out_accuracy(model.fit(TensorDataset(images[:200])), images[200:], classes) == 1
    assert np.mean(model.history_["loss"][-20:]) < 0.8 * model.history_["loss"][0]


def test_bad_input_names_its_cause():
    tokens, topics = documents()
    own = Contrastive(encoder=BagOfTokens(), max_iter=1)
    with pytest.raises(ValueError, match="not searched for neighbours"):
        own.fit(TensorDataset(tokens), topics - 1)
    with pytest.raises(ValueError, match="items have shape"):
        own.fit(tokens, topics).transform(TensorDataset(tokens[:, :3]))
    with pytest.raises(ValueError, match="cannot hold"):
        own.transform(tokens + 0.5)
    with pytest.raises(ValueError, match="NaN"):
        own.fit(TensorDataset(tokens * torch.nan), topics)
    with pytest.raises(ValueError, match="augment must return"):
        Contrastive(augment=lambda rows: rows[0]).fit(tokens)
    with pytest.raises(ValueError, match="augment needs an encoder"):
        Contrastive(augment=torch.clone, encoder=None).fit(tokens)
