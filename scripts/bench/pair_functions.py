"""What a function of the edge's weight, or a learnable number in a function, costs beside a fixed function."""

import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import torch
from ahead import reduced
from race import Settings, print_row
from torch import Tensor

import gpumaps
from gpumaps.graph import Data, fuzzy_affinities, perplexity_affinities
from gpumaps.losses import Batch
from gpumaps.models import Coordinates
from gpumaps.ops import Ring, all_pairs_sum, edge_sum, sampled_sum
from gpumaps.training import Phase, Plan, Ramp, Trainer, whole_batches

_STEPS, _ROUNDS = 300, 30
_WIDTH = 1.5  # Not 1, for which kernels have closed forms and read no table.


class _Student(gpumaps.Loss):
    """t-SNE's loss, with a fixed or a learnt number of degrees of freedom. It is the same loss `with_weights`."""

    def __init__(self, learns: bool = False, with_weights: bool = False) -> None:
        super().__init__()
        self.raw, self.with_weights = torch.nn.Parameter(torch.zeros(())) if learns else None, with_weights

    def prepare(self, data: Data) -> None:
        self.p = perplexity_affinities(data.neighbors(45), 15)

    def forward(self, Z: Tensor, batch: Batch) -> Tensor:
        # Adam moves the number as far as it does a point, so it is slowed to stay near the fixed one.
        dof: Any = _WIDTH if self.raw is None else 1 + (_WIDTH - 1) * (self.raw / 1000).exp()
        if self.with_weights:
            pull = batch.edge_sum(Z, self.p, lambda s, p: p * dof * torch.log1p(s / dof), with_weights=True)
        else:
            pull = batch.edge_sum(Z, self.p, lambda s: dof * torch.log1p(s / dof))
        return pull + batch.all_pairs_sum(Z, lambda s: (1 + s / dof) ** -dof).log()


def _jensen_shannon(s: Tensor, w: Tensor) -> Tensor:
    q = 1 / (1 + s)
    return -w * torch.log1p(q / w) - q * torch.log1p(w / q)


def pair_functions(X: Any, labels: Any, settings: Settings) -> None:
    """Times are the CPU's, on one thread. A sum's includes its backward pass, and its tables if it learns."""
    X, threads = reduced(X), torch.get_num_threads()
    data = Data(X, seed=0)
    data.neighbors(45)
    torch.set_num_threads(1)
    try:
        _sums(data, _fits(data, X, labels))
    finally:
        torch.set_num_threads(threads)


def _fits(data: Data, X: Any, labels: Any) -> Tensor:
    """Gives the fixed loss's map."""
    print("\n### Fits under pair functions\n")
    print_row(["functions", "a step", "times the fixed", "recall", "purity"], header=True)
    start = torch.from_numpy(gpumaps.PCA(2, random_state=0, verbose=False).fit_transform(X))
    losses = {
        "fixed": _Student(),
        "both learnable": _Student(learns=True),
        "of the weight": _Student(with_weights=True),
    }
    steps, maps = {}, {}
    for name, loss in losses.items():
        loss.prepare(data)
        model, marks = Coordinates(start / start.std()), []
        note = [lambda trainer, marks=marks: marks.append((trainer.step, time.process_time()))]
        Trainer(model, loss, Plan([Phase(_STEPS, Ramp(1.5, 0))]), whole_batches(data), note).run()
        (first, began), (last, ended) = marks[len(marks) // 2], marks[-1]
        steps[name], maps[name] = (ended - began) / (last - first), model.points.detach()
        scores = gpumaps.evaluate(X, maps[name].numpy(), labels)
        quality = [f"{scores[key]:.3f}" if key in scores else "" for key in ("recall", "purity")]
        print_row([name, f"{1e3 * steps[name]:.1f} ms", f"{steps[name] / steps['fixed']:.2f}", *quality])
    return maps["fixed"]


def _sums(data: Data, Z: Tensor) -> None:
    """Errors are the gradient's, beside plain torch in float64, or for all pairs beside the exact sum."""
    print("\n### Sums of pair functions\n")
    print_row(["sum", "function", "time", "fixed", "times that", "error in Z", "in the number"], header=True)
    width, ring = torch.tensor(_WIDTH, requires_grad=True), Ring.draw(data.n, 16, data.rng("ring"))
    graphs = {"UMAP's edges": fuzzy_affinities(data.neighbors(14))}
    graphs["t-SNE's edges"] = perplexity_affinities(data.neighbors(45), 15).reweighted(lambda p: p * (30 * data.n))
    sums: dict[str, Any] = {name: partial(edge_sum, edges=edges) for name, edges in graphs.items()}
    sums |= {"sampled pairs": partial(sampled_sum, ring=ring), "all pairs": all_pairs_sum}
    for name, total in sums.items():
        fixed = partial(total, f=lambda s: 1 / (_WIDTH + s))
        others = {"learnable": partial(total, f=lambda s: 1 / (width + s))}
        if name in graphs:
            others["of the weight"] = partial(total, f=_jensen_shannon, with_weights=True)
        for kind, other in others.items():
            rounds = [(_seconds(other, Z), _seconds(fixed, Z)) for _ in range(_ROUNDS)]
            times = [f"{1e3 * median(each):.1f} ms" for each in zip(*rounds, strict=True)]
            if name == "all pairs":
                truths = _gradients(partial(other, method="exact"), Z, width)
            else:
                truths = _gradients(other, Z.double(), width)
            pairs = zip(_gradients(other, Z, width), truths, strict=True)
            errors = ["" if ours is None else f"{(ours - truth).norm() / truth.norm():.0e}" for ours, truth in pairs]
            print_row([name, kind, *times, f"{median(a / b for a, b in rounds):.2f}", *errors])


def _gradients(total: Callable[[Tensor], Tensor], Z: Tensor, number: Tensor) -> tuple[Any, ...]:
    points = Z.clone().requires_grad_()
    return torch.autograd.grad(total(points), [points, number], allow_unused=True)


def _seconds(total: Callable[[Tensor], Tensor], Z: Tensor) -> float:
    points, start = Z.clone().requires_grad_(), time.process_time()
    total(points).backward()
    return time.process_time() - start
