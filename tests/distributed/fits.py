"""The fits that the tests compare. Run under torchrun, this does them all on ranks, and each saves what it found."""

import os
import pickle
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from scipy import sparse
from sklearn.datasets import load_digits
from torch.utils.data import TensorDataset

import gpumaps
from gpumaps import runs
from gpumaps.config import make_config
from gpumaps.graph import Data, fuzzy_affinities, perplexity_affinities
from gpumaps.losses import Density, GlobalLayout
from gpumaps.losses.base import graphs_of
from gpumaps.models import Coordinates
from gpumaps.ops import Edges, coarse_table, grid, weight_table
from gpumaps.ops.backends import selection
from gpumaps.runs.checkpoints import Interrupted
from gpumaps.runtime.ranks import active_ranks
from gpumaps.training import Phase, Plan, Trainer, use_ranks, whole_batches
from gpumaps.training.batches import mini_batches

# Sorted by class, so that a rank's rows are no fair sample; an odd number; and without ties among distances.
DIGITS = load_digits()
ORDER = np.argsort(DIGITS.target[:1201], kind="stable")
X = (DIGITS.data[ORDER] + np.random.default_rng(0).normal(0, 0.1, (1201, 64))).astype(np.float32)
SMALL, LABELS = X[::8], np.where(np.arange(151) % 5, DIGITS.target[ORDER][::8], -1)
NETWORK = {"name": "mlp", "hidden": [64, 64]}


def short_schedules(most):
    """For the free map that an encoder copies, which `max_iter` does not reach."""
    return patch.object(gpumaps.Recipe, "steps", lambda self, default: most if self.max_iter is None else self.max_iter)


class Awkward(gpumaps.Loss):
    """A user's loss with a parameter, charges, sums by row, points centred first and a term outside any sum."""

    def __init__(self):
        super().__init__()
        self.width = torch.nn.Parameter(torch.tensor(1.5))

    def prepare(self, data):
        self.fuzzy = fuzzy_affinities(data.neighbors(8))
        self.joint = perplexity_affinities(data.neighbors(8), 3)

    def forward(self, Z, batch):
        pull = batch.edge_sum(Z, self.fuzzy, lambda s: torch.log1p(s * self.width))
        scaled = batch.edge_sum(Z / Z.std(), self.joint, torch.log1p)
        charged = batch.edge_sum(Z, self.joint, torch.log1p, per_row=True, charges=Z[:, 0].square())
        return pull / batch.n + scaled + batch.row_sum(charged.square()) + (Z.square().mean() - self.width) ** 2


class ReadsWholeGraph(gpumaps.Loss):
    def prepare(self, data):
        self.directed, self.fuzzy = Edges.from_rows(data.neighbors(5).indices), fuzzy_affinities(data.neighbors(5))

    def forward(self, Z, batch):
        scale = Z.var()
        return batch.edge_sum(Z, self.directed, torch.log1p) + batch.edge_sum(Z, self.fuzzy, lambda s: s / scale)


class Repels(gpumaps.Loss):
    """Sums by row on the mesh, and sampled sums of moved points, with a parameter and with learnt weights."""

    def __init__(self):
        super().__init__()
        self.width = torch.nn.Parameter(torch.tensor(1.5))

    def forward(self, Z, batch):
        rows = batch.all_pairs_sum(Z, lambda s: 1 / (1 + s), per_row=True, method="mesh")
        scaled = batch.sampled_sum(Z / Z.std(), torch.log1p)
        learnt = batch.sampled_sum(Z, lambda s: 1 / (self.width + s))
        weighted = batch.sampled_sum(Z, lambda s: 1 / (1 + s), weights=Z[:, 0].square())
        return self.width * batch.row_sum(rows.log()) + (scaled + learnt + weighted) / batch.n


class OfWeights(gpumaps.Loss):
    """Functions of the weight, and a learnable number in an edge sum and on the mesh."""

    def __init__(self):
        super().__init__()
        self.width = torch.nn.Parameter(torch.tensor(1.5))

    def prepare(self, data):
        self.fuzzy = fuzzy_affinities(data.neighbors(8))

    def forward(self, Z, batch):
        fixed = batch.edge_sum(Z, self.fuzzy, lambda s, w: (w - 1 / (1 + s)) ** 2, with_weights=True)
        learnt = batch.edge_sum(Z, self.fuzzy, lambda s, w: w.sqrt() / (self.width + s), with_weights=True)
        push = batch.all_pairs_sum(Z, lambda s: 1 / (self.width + s), method="mesh")
        return (fixed + learnt + push) / batch.n


MAPS = {
    "umap": partial(gpumaps.UMAP, max_iter=200),
    "tsne": partial(gpumaps.TSNE, max_iter=250),
    "mapit": partial(gpumaps.MAPIT, max_iter=300),
    "encoder": partial(gpumaps.UMAP, encoder=NETWORK, max_iter=300, learning_rate=0.01),
}
STREAM = TensorDataset(torch.from_numpy(X))
streamed = partial(gpumaps.UMAP, encoder=NETWORK, max_iter=200, max_map_rows=300, validation_fraction=0.1)
GRADIENTS = {
    "umap": (gpumaps.UMAP(), {}),
    "supervised": (gpumaps.UMAP(), {"labels": LABELS}),
    "cosine": (gpumaps.UMAP(), {"metric": "cosine"}),
    "sparse": (gpumaps.UMAP(), {"X": sparse.csr_array(SMALL * (SMALL > 8))}),
    "precomputed": (gpumaps.UMAP(), {"X": np.linalg.norm(SMALL[:, None] - SMALL, axis=2), "metric": "precomputed"}),
    "tsne": (gpumaps.TSNE(), {}),
    "largevis": (gpumaps.LargeVis(), {}),
    "mapit": (gpumaps.MAPIT(), {}),
    "mapit exact": (gpumaps.MAPIT(gradient="exact"), {}),
    "tsne mesh": (gpumaps.TSNE(repulsion="mesh"), {}),
    "mapit mesh": (gpumaps.MAPIT(repulsion="mesh"), {}),
    "layout and density": (gpumaps.Map(loss=GlobalLayout() + Density()), {}),
    "repels": (gpumaps.Map(loss=Repels()), {}),
    "awkward": (gpumaps.Map(loss=Awkward()), {}),
    "of weights": (gpumaps.Map(loss=OfWeights()), {}),
    "whole": (gpumaps.Map(loss=ReadsWholeGraph()), {}),
}
LBFGS = Plan([Phase(2, 0.5)], partial(torch.optim.LBFGS, max_iter=3))
SHORT = {
    "pinned": gpumaps.UMAP(pinned={0: [1, 2], 150: [3, 4]}, max_iter=2),
    "largevis": gpumaps.LargeVis(max_iter=2),
    "faithful": gpumaps.UMAP(global_weight=1, density_weight=1, max_iter=2),
    "own loss": gpumaps.Map(loss=Awkward(), max_iter=2),
    "lbfgs": gpumaps.Map(loss=Awkward(), plan=LBFGS),
    "pacmap": gpumaps.PaCMAP(max_iter=3),
    "best loss": gpumaps.Map(loss=Awkward(), max_iter=2, n_init=3),
    "best recall": gpumaps.MAPIT(max_iter=2, n_init=3, init="random"),
    "isomap": gpumaps.Isomap(n_neighbors=20),
    "spectral start": gpumaps.UMAP(init="spectral", max_iter=0),
}


def config(output, **method):
    values = {"data": {"name": "iris"}, "method": {"name": "mapit", "max_iter": 40, **method}, "device": "cpu"}
    return values | {"checkpoint_every": 10, "output": str(output)}


def fit(estimator, rows, **arguments):
    """The fitted estimator, the edges that this process held while it trained, and the warnings."""
    held = {}

    def count(trainer):
        held["edges"] = sum(len(edges.own.indices) for edges in graphs_of(trainer.loss))

    with warnings.catch_warnings(record=True) as caught, short_schedules(100 if len(rows) > 1000 else 20):
        warnings.simplefilter("always")
        estimator.set_params(**{"random_state": 0, "device": "cpu", "callbacks": [count], **arguments}).fit(rows)
    estimator.callbacks = None
    return {"model": estimator, "warnings": [str(warning.message) for warning in caught], **held}


def gradient(name):
    """The loss at a fixed map, and its gradient in this process's points and in the loss's parameters."""
    estimator, options = GRADIENTS[name]
    data, loss, found = Data(**{"X": SMALL, **options}), estimator.make_loss(), []
    with active_ranks.get().sharing(data, data.device):
        loss.prepare(data)
        plan, start = Plan([Phase(1, 0.0)]), torch.randn(data.n, 2, generator=torch.Generator().manual_seed(0))
        model = data.ranks.shard_coordinates(Coordinates(start), plan)
        note = [lambda trainer: found.extend(parameter.grad.numpy().copy() for parameter in trainer.parameters)]
        return Trainer(model, loss, plan, whole_batches(data), note, ranks=data.ranks).run()["loss"][0], found


def through_tables(name):
    """`gradient`, with tables for sums however small."""
    with patch.object(weight_table, "_FEWEST_EDGES", 1), patch.object(coarse_table, "_FEWEST_PAIRS_FOR_ONE_USE", 1):
        return gradient(name), rows_served(name)


def drawn_weights():
    """The weight that a mini-batch gives a function for each edge that it has drawn, and that edge's in the graph."""
    data = Data(SMALL, seed=0)
    with active_ranks.get().sharing(data, data.device):
        edges, given = fuzzy_affinities(data.neighbors(8)), []
        batch = mini_batches(data, lambda rows: torch.from_numpy(rows[:, None]).float(), [edges], 32)(0)
        batch.edge_sum(batch.inputs, edges, lambda s, w: given.append(w) or s, with_weights=True)
        rows = batch.inputs[:, 0].long().numpy()
        return given[-1].numpy(), edges.gathered().to_scipy().toarray()[rows[:32].repeat(2), rows[32:]]


def rows_served(name):
    """How many rows each kernel worked on in each of its calls, for `gradient`."""
    served, checked_kernel = {}, selection.checked_kernel

    def noting(backend, kernel, *sizes):
        def run(points, *arguments):
            result = checked_kernel(backend, kernel, *sizes)(points, *arguments)
            served.setdefault(kernel, []).append(len(result[0] if isinstance(result, Sequence) else points))
            return result

        return run

    with patch.object(selection, "checked_kernel", noting):
        gradient(name)
    return served


def on_unlike_meshes(rank):
    """As on GPUs with more and less free memory."""
    with patch.dict(grid.FREE_SIDE, {2: 64 + 32 * rank}):
        return gradient("tsne mesh"), rows_served("tsne mesh")


def refusal(work):
    try:
        work()
    except ValueError as error:
        return str(error)


def befalling_rank_1(stage, step, mishap):
    take_step = Trainer._take_step

    def unlucky(trainer):
        if (trainer.ranks.rank, trainer.stage, trainer.step) == (1, stage, step):
            mishap()
        take_step(trainer)

    return patch.object(Trainer, "_take_step", unlucky)


def hand_over(found, folder):
    (folder / f"found-{os.environ['RANK']}.pickle").write_bytes(pickle.dumps(found))


def interrupt_and_resume(folder):
    """An encoder's run with Ctrl-C on rank 1 alone, and one without. Gives what the resumed one said."""
    method = {"name": "tsne", "encoder": "linear", "max_iter": 60}
    broken, unbroken = (make_config(config(folder / name, **method)) for name in ("interrupted", "whole"))
    said = []
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background starts by ignoring it.
    with befalling_rank_1("encoder", 3, lambda: signal.raise_signal(signal.SIGINT)), suppress(Interrupted):
        runs.run(broken, distributed=True)
    runs.run(broken, distributed=True, resume=True, say=said.append)
    runs.run(unbroken, distributed=True)
    return said


def on_ranks(folder):
    rank = active_ranks.get().rank
    normed = torch.nn.Sequential(torch.nn.Linear(64, 8), torch.nn.BatchNorm1d(8), torch.nn.Linear(8, 2))
    normed[0].unused = torch.nn.Parameter(torch.ones(1))
    found = {
        "gradients": {name: gradient(name) for name in GRADIENTS},
        "served": {name: rows_served(name) for name in ("umap", "tsne mesh")},
        "tables": through_tables("of weights"),
        "drawn weights": drawn_weights(),
        "unlike meshes": on_unlike_meshes(rank),
        "maps": {name: fit(make(), X) for name, make in MAPS.items()},
        "short": {name: fit(estimator, SMALL) for name, estimator in SHORT.items()},
        "vae": fit(gpumaps.VAE(encoder=NETWORK, max_iter=20), SMALL),
        "own encoder": fit(gpumaps.Contrastive(encoder=normed, max_iter=20, batch_size=32), SMALL),
        "stream": fit(streamed(batch_size=64), STREAM, random_state=None),
        "faithful encoder": fit(gpumaps.UMAP(global_weight=1, density_weight=1, encoder="linear", max_iter=20), SMALL),
        "unseeded": fit(gpumaps.UMAP(max_iter=5), SMALL, random_state=None),
        "stopped": fit(gpumaps.UMAP(), SMALL, callbacks=[lambda trainer: True] * rank),
        "twins": fit(gpumaps.UMAP(max_iter=5), np.vstack([SMALL, SMALL])),
        "unlike rows": refusal(lambda: gpumaps.UMAP().fit(SMALL + rank)),
    }
    found["maps"]["encoder"]["model"].save(folder / f"encoder-{rank}.safetensors")
    return found


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with use_ranks():
        found = on_ranks(folder)
    if os.environ["RANK"] == "0":  # The process group is still there, and the other rank does not join in.
        found["alone"] = fit(gpumaps.UMAP(max_iter=2), SMALL)
    runs.outputs.OPTIONAL.clear()
    runs.run(make_config(config(folder / "unbroken")), distributed=True)
    found["taken folder"] = refusal(lambda: runs.run(make_config(config(folder / "unbroken")), distributed=True))
    with short_schedules(20):
        found["said"] = interrupt_and_resume(folder)
    try:
        # With status 0, so that torchrun leaves rank 0 to find out for itself.
        with befalling_rank_1("map", 25, lambda: (hand_over(found, folder), os._exit(0))):
            runs.run(make_config(config(folder / "abandoned")), distributed=True)
    except ConnectionError as error:
        hand_over(found | {"left alone": str(error)}, folder)
