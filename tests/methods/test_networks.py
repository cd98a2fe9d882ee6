"""Encoders and autoencoders."""

import pickle
from copy import deepcopy

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from torch import nn

import gpumaps
from gpumaps import UMAP, VAE, Autoencoder, Map, evaluate
from gpumaps.graph import Data
from gpumaps.losses import ELBO, Batch, FuzzyCrossEntropy, Reconstruction

X, LABELS = load_digits(return_X_y=True)
X = X.astype(np.float32) / 16
TRAIN, TEST = X[np.arange(len(X)) % 4 > 0], X[::4]
SMALL = {"hidden": [64, 64]}
LINEAR = PCA(2).fit(TRAIN)
PCA_ERROR = np.mean((LINEAR.inverse_transform(LINEAR.transform(TEST)) - TEST) ** 2)


def own_network(seed=0, width=32):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(
            nn.Linear(64, width), nn.BatchNorm1d(width), nn.Dropout(0.1), nn.ReLU(), nn.Linear(width, 2)
        )


@pytest.mark.parametrize("error", ["squared", "bernoulli"])
def test_an_autoencoder_beats_pca_and_spots_odd_rows(error):
    model = Autoencoder(encoder=SMALL, error=error, batch_size=128, random_state=0).fit(TRAIN)
    errors = model.reconstruction_error(TEST)
    assert errors == pytest.approx(((model.inverse_transform(model.transform(TEST)) - TEST) ** 2).mean(1), abs=1e-5)
    assert errors.mean() < 0.8 * PCA_ERROR
    assert np.median(model.reconstruction_error(1 - TEST)) > errors.max()


def test_a_linear_autoencoder_is_pca():
    model = Autoencoder(encoder="linear", validation_fraction=0, learning_rate=0.02, random_state=0).fit(TRAIN)
    assert model.reconstruction_error(TEST).mean() == pytest.approx(PCA_ERROR, rel=0.02)


def test_training_stops_when_held_out_rows_get_no_better():
    noise = np.random.default_rng(0).normal(size=(100, 30))
    model = Autoencoder(encoder=SMALL, patience=2, validation_fraction=0.3, random_state=0).fit(noise)
    assert len(model.history_["step"]) < 500
    assert np.argmin(model.validation_errors_) == len(model.validation_errors_) - 3


def test_a_convolutional_vae_samples_images_like_the_data():
    images = TRAIN.reshape(-1, 1, 8, 8)[:, :, :, 1:]  # An odd width, which the decoder has to crop.
    encoder = {"name": "conv", "channels": [8], "hidden": [64]}
    model = VAE(
        encoder=encoder, error="bernoulli", max_iter=600, batch_size=96, learning_rate=0.01, random_state=0
    ).fit(images)
    samples = model.sample(300, random_state=0)
    assert samples.shape == (300, 1, 8, 7)
    assert np.abs(samples.mean(0) - images.mean(0)).max() < 0.15
    assert samples.var(0).mean() > 0.15 * images.var(0).mean()
    assert 0.5 < model.embedding_.std() < 1.5


def test_elbo_equals_torchs_distributions():
    loss, rows, Z = ELBO("squared", SMALL, beta=0.7), torch.tensor(X[:20]), torch.tensor(X[:20, 20:22])
    loss.prepare(Data(X[:20]))
    loss.log_noise.data.fill_(0.1)
    standardized = loss.scaling.standardize(rows)
    posterior = torch.distributions.Normal(Z, ((loss.log_variances(standardized) - 4) / 2).exp())
    drawn = Z + posterior.scale * torch.tensor(np.random.default_rng(5).standard_normal((20, 2), dtype=np.float32))
    likelihood = torch.distributions.Normal(loss.network(drawn), np.exp(0.2)).log_prob(standardized).sum(1)
    divergence = torch.distributions.kl_divergence(posterior, torch.distributions.Normal(0, 1)).sum(1)
    wanted = (0.7 * divergence - likelihood).mean() / 64
    assert loss(Z, Batch(20, 5, rows)).item() == pytest.approx(wanted.item(), rel=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        Autoencoder(encoder=SMALL, loss={"fuzzy_cross_entropy": {"weight": 0.1}}),
        Map(encoder=SMALL, loss=Reconstruction(decoder=SMALL) + 0.1 * FuzzyCrossEntropy()),
    ],
    ids=["mapping", "sum"],
)
def test_reconstruction_with_a_neighbour_loss_separates_and_decodes(model):
    Z = model.set_params(random_state=0, max_iter=600, batch_size=128).fit_transform(X)
    assert evaluate(X, Z, LABELS)["purity"] > 0.9
    assert np.mean((model.inverse_transform(Z) - X) ** 2) < 0.8 * PCA_ERROR


@pytest.mark.parametrize(
    ("encoder", "gain", "has_anchors"),
    [
        ("linear", 0.03, False),
        (SMALL | {"head": "linear"}, 0.01, False),
        ({"name": "conv", "head": "linear"}, 0.01, False),
        (SMALL, 0.01, True),
        ("conv", 0.01, True),
    ],
    ids=["linear", "mlp", "conv", "mlp with anchors", "conv with anchors"],
)
def test_the_methods_own_loss_trains_the_network(encoder, gain, has_anchors):
    """A short warm start leaves the loss something to gain. It is measured on all rows, and by each draw of partners.

    Anchors need a longer warm start, and then gain little more than a draw's noise. So they are judged by the mean.
    """
    images, losses, weights = torch.tensor(X[:600]).reshape(-1, 1, 8, 8), [], []

    def measure(trainer):
        if trainer.step in (1, trainer.plan.steps):
            network = deepcopy(trainer.model).eval()
            Z = network(images)
            draws = np.array([trainer.loss(Z, Batch(len(Z), seed)).item() for seed in range(20)])
            losses.append(draws.mean() if has_anchors else draws)
            weights.append(list(network.parameters()))

    measure.every = 1
    plan = {"distill": 0.75, "max_iter": 240} if has_anchors else {"distill": 0.25, "max_iter": 80}
    UMAP(encoder=encoder, learning_rate=0.01, random_state=0, callbacks=[measure], **plan).fit(images)
    assert np.all(losses[1] < (1 - gain) * losses[0])
    assert not any(torch.equal(before, after) for before, after in zip(*weights, strict=True) if before.ndim > 1)


def test_a_users_module_is_copied_seeded_and_passed_again_to_load(tmp_path, hurried):
    network, state = own_network(), torch.get_rng_state()
    weights = network[0].weight.clone()
    first, second = (UMAP(encoder=network, max_iter=60, random_state=0).fit(TRAIN) for _ in range(2))
    assert np.array_equal(first.embedding_, second.embedding_)
    assert torch.equal(network[0].weight, weights)
    assert torch.equal(torch.get_rng_state(), state)
    first.save(path := tmp_path / "own.safetensors")
    assert np.array_equal(gpumaps.load(path, encoder=own_network(1)).transform(TEST), first.transform(TEST))
    with pytest.raises(ValueError, match=r"your own Sequential.*encoder="):
        gpumaps.load(path)
    with pytest.raises(ValueError, match="does not have the shape of the saved one"):
        gpumaps.load(path, encoder=own_network(width=8))
    with pytest.raises(ValueError, match="must give a tensor of 3 columns"):
        UMAP(3, encoder=network).fit(TRAIN)


@pytest.mark.parametrize("encoder", ["linear", {"compress": 16}, "conv"])
def test_to_module_can_be_exported(encoder, hurried):
    images = (TRAIN[:200].astype(np.float64) * 1000 + 1e6).reshape(-1, 1, 8, 8)
    model = UMAP(encoder=encoder, max_iter=20, random_state=0).fit(images)
    shapes = ({0: torch.export.Dim("rows", max=2**31 - 1)},)
    exported = torch.export.export(model.to_module(), (torch.tensor(images[:5]),), dynamic_shapes=shapes).module()
    assert np.allclose(exported(torch.tensor(images)).detach(), model.embedding_, atol=1e-3)


def test_mixed_precision_trains_as_well():
    Z = UMAP(encoder=SMALL, mixed_precision=True, max_iter=400, batch_size=96, random_state=0).fit_transform(X)
    assert evaluate(X, Z, LABELS)["purity"] > 0.85


def test_an_encoder_sees_only_batches(hurried):
    sizes = []

    class Watching(nn.Linear):
        def forward(self, rows):
            sizes.append(len(rows))
            return super().forward(rows)

    UMAP(encoder=Watching(64, 2), batch_size=32, max_iter=20).fit(X)
    assert max(sizes) <= 1024 < len(X)
    assert sizes.count(32 * 3) == 5


COLOURS = np.stack([X[:90], X[90:180], X[180:270]], axis=2).reshape(-1, 8, 8, 3)[:, :, 1:]
CONV = {"name": "conv", "channels": [4], "hidden": [8]}


@pytest.mark.parametrize("told", [False, True])
def test_channels_last_give_the_map_and_the_images_of_channels_first(told, tmp_path):
    first = Autoencoder(encoder=CONV, max_iter=5, random_state=0).fit(COLOURS.transpose(0, 3, 1, 2))
    rows, encoder = (COLOURS.reshape(90, -1), CONV | {"shape": [8, 7, 3]}) if told else (COLOURS, CONV)
    Autoencoder(encoder=encoder, max_iter=5, random_state=0).fit(rows).save(tmp_path / "model")
    last = gpumaps.load(tmp_path / "model")
    np.testing.assert_allclose(last.transform(rows), first.embedding_, atol=1e-4)
    decoded = last.inverse_transform(first.embedding_).reshape(COLOURS.shape)
    np.testing.assert_allclose(decoded, first.inverse_transform(first.embedding_).transpose(0, 2, 3, 1), atol=1e-4)


def test_a_model_that_took_the_height_for_channels_still_opens(monkeypatch, tmp_path):
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("gpumaps.models.networks.has_channels_last", lambda shape: False)
        old = Autoencoder(encoder=CONV, max_iter=2, random_state=0).fit(COLOURS)
    old.save(tmp_path / "model")
    loaded, Z = pickle.loads(pickle.dumps(gpumaps.load(tmp_path / "model"))), old.embedding_
    np.testing.assert_allclose(loaded.transform(COLOURS), Z, atol=1e-6)
    np.testing.assert_allclose(loaded.inverse_transform(Z), old.inverse_transform(Z), atol=1e-6)


@pytest.mark.parametrize("options", [{"distill": 0}, {}], ids=["loss alone", "copying"])
@pytest.mark.parametrize("wrap", [lambda module: module, nn.Sequential], ids=["bare", "wrapped"])
def test_training_goes_on_from_a_fitted_encoders_map(options, wrap, hurried):
    first = UMAP(encoder={"hidden": [16]}, max_iter=10, random_state=0).fit(X[:100])
    again = UMAP(encoder=wrap(first.to_module()), max_iter=0, random_state=1, **options).fit(X[:100])
    np.testing.assert_allclose(again.transform(TEST), first.transform(TEST), atol=1e-5)
