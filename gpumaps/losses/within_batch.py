"""Any loss as one more term in a training step of the user's own."""

from copy import copy
from typing import Annotated, Any, TypeVar

import numpy as np
import torch
from pydantic import Field
from scipy import sparse
from torch import Tensor, nn

from gpumaps.graph import Data
from gpumaps.losses.base import Loss
from gpumaps.losses.batch import Batch
from gpumaps.losses.wide_batch import WideBatch
from gpumaps.neighbors.metrics import Metric, standard_metric
from gpumaps.runtime.settings import own_settings
from gpumaps.validation.arguments import check_arguments

Module = TypeVar("Module", bound=nn.Module)

_WIDEST_FOR_KERNELS, _MOST_TABLED_ROWS = 3, 4096


class WithinBatch(nn.Module):
    """A loss whose graph is built among the rows of one batch, on the batch's device, at every call.

    Parameters
    ----------
    loss : Loss
        It is never prepared or changed. Its settings are read at every call, and its parameters get gradients.
    metric : str, mapping or callable
        How the rows of `X` are compared: see `gpumaps.nearest_neighbors`.
    random_state : int, optional
        Each call draws anew whatever the loss samples; one seed gives one sequence of draws.

    Examples
    --------
    A classifier's hidden layer is asked to keep the neighbours that its inputs have.

    >>> import torch
    >>> from sklearn.datasets import load_iris
    >>> from gpumaps.losses import KLDivergence, WithinBatch
    >>> X, y = map(torch.tensor, load_iris(return_X_y=True))
    >>> body, head = torch.nn.Linear(4, 8), torch.nn.Linear(8, 3)
    >>> keep_neighbours = WithinBatch(KLDivergence(perplexity=10), random_state=0)
    >>> hidden = body(X.float())
    >>> total = torch.nn.functional.cross_entropy(head(hidden), y) + 0.1 * keep_neighbours(hidden, X)
    >>> total.backward()
    >>> body.weight.grad.shape
    torch.Size([8, 4])
    """

    def __init__(
        self, loss: Any, *, metric: Metric = "euclidean", random_state: Annotated[int, Field(ge=0)] | None = None
    ) -> None:
        check_arguments(WithinBatch, locals())
        super().__init__()
        if not isinstance(loss, Loss):
            raise TypeError(f"loss must be an instance of a gpumaps.Loss, such as KLDivergence(); got {loss!r}.")
        standard_metric(metric)
        self.loss, self.metric, self._rng = loss, metric, np.random.default_rng(random_state)

    def forward(self, Z: Tensor, X: Any, labels: Any = None) -> Tensor:
        """The loss of the points `Z` as a map of the rows `X`.

        Parameters
        ----------
        Z : tensor of shape (n, ...)
            Each point is flattened. Half precision is raised to float32.
        X : tensor, array or sparse matrix of shape (n, ...)
            Each row is flattened. It gets no gradient.
        labels : tensor or array of shape (n,), optional
            Classes, for a loss that takes them. A negative integer marks a row without one.

        Returns
        -------
        tensor of shape ()
            0 for a single row, which has no pairs. A neighbourhood larger than the batch is cut to fit it.
        """
        # A search cannot be traced. As a decorator, this would make every program import the compiler.
        return (torch.compiler.disable(self._value) if torch.compiler.is_compiling() else self._value)(Z, X, labels)

    def _value(self, Z: Tensor, X: Any, labels: Any) -> Tensor:
        if not (isinstance(Z, Tensor) and Z.is_floating_point() and Z.ndim):
            found = f"{Z.dtype} of shape {tuple(Z.shape)}" if isinstance(Z, Tensor) else f"a {type(Z).__name__}"
            raise TypeError(f"Z must be a tensor of floats with a point for each row; got {found}.")
        wants_gradient = torch.is_grad_enabled()
        # A bounded force is found by autograd, even where the caller wants only the value.
        with own_settings(), torch.inference_mode(False), torch.set_grad_enabled(wants_gradient):
            rows = _as_rows(X, Z)
            points = Z.to(torch.promote_types(Z.dtype, torch.float32), copy=Z.is_inference())
            if len(Z) < 2:
                return (0 * points).sum()
            points = points.reshape(len(Z), -1)
            data = self._data(rows, labels, points.shape[1])
            is_wide = data.n_components > _WIDEST_FOR_KERNELS and data.n <= _MOST_TABLED_ROWS
            return self._prepared(data)(points, (WideBatch if is_wide else Batch)(data.n, data.seed, rows))

    def _data(self, rows: Tensor, labels: Any, n_components: int) -> Data:
        n, seed = len(rows), int(self._rng.integers(1 << 63))
        numbers = _class_numbers(labels, n, rows.device)
        options: dict[str, Any] = {"n_components": n_components, "metric": self.metric, "seed": seed}
        data = Data(rows.reshape(n, -1), labels if numbers is None else None, device=rows.device, **options)
        data.labels = data.labels if numbers is None else numbers
        data.row_shape, data.is_batch = tuple(rows.shape[1:]) or (1,), True
        return data

    def _prepared(self, data: Data) -> Loss:
        loss = _sharing_parameters(self.loss)
        loss.prepare(data)
        trained = set(map(id, self.loss.parameters()))
        for name in (name for name, parameter in loss.named_parameters() if id(parameter) not in trained):
            raise ValueError(
                f"{type(loss).__name__} makes its parameter {name!r} when it is prepared, so each batch would get a "
                "new one and none would learn. Make parameters in __init__; give Reconstruction a module as decoder."
            )
        for module in loss.modules():
            for name, buffer in list(module.named_buffers(recurse=False)):
                setattr(module, name, buffer.to(data.device))
        return loss


def _as_rows(X: Any, Z: Tensor) -> Tensor:
    """`X` as a dense constant where `Z` is."""
    if not isinstance(X, Tensor):
        X = torch.from_numpy(np.array(X.toarray() if sparse.issparse(X) else X, np.float64))
    if X.shape[:1] != Z.shape[:1]:
        raise ValueError(
            f"Z has {len(Z)} points, but X has shape {tuple(X.shape)}. Give the rows that Z was made from."
        )
    # The search is in float32, but on the host it first centres rows that have more digits.
    dtype = torch.float64 if X.dtype == torch.float64 and Z.device.type == "cpu" else torch.float32
    return X.detach().to_dense().to(dtype, copy=X.is_inference()).to(Z.device)


def _class_numbers(labels: Any, n: int, device: torch.device) -> Tensor | None:
    """Integer labels keep their numbers, so that a class means the same in every batch. None for any others."""
    if not isinstance(labels, Tensor):
        if np.asarray(labels).dtype.kind not in "iub":
            return None
        labels = torch.from_numpy(np.array(labels, np.int64))
    if labels.shape not in ((n,), (n, 1)):
        raise ValueError(f"labels must hold one class for each of the {n} rows, but has shape {tuple(labels.shape)}.")
    return None if labels.is_floating_point() else labels.to(device, torch.int64).clamp(min=-1).reshape(n)


def _sharing_parameters(module: Module) -> Module:
    """A copy on which attributes and parts can be set without reaching the original. It copies no tensor."""
    other = copy(module)
    vars(other).update({name: copy(held) for name, held in vars(module).items() if isinstance(held, dict | list | set)})
    other._modules.update(
        {name: _sharing_parameters(part) for name, part in module._modules.items() if part is not None}
    )
    return other
