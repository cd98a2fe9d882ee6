"""Estimators to and from saved models and pickles. docs/reference/formats.md describes how a file is packed.

A saved model has these entries. Older files may lack those from ``novelty`` on, and must still open.

written_by, method, arguments, attributes
    gpumaps's version, the estimator's class, its arguments and its fitted attributes.
seed, row_shape
    The seed that was used, and the shape of one row.
novelty
    The fields of a `Baseline`, for an encoder or a linear method. Without it, such a model has no novelty.
log
    The lists ``step`` and ``value``, by stage and then by name. Without it, `log_` has the losses of `history_`.

`PCA` and `SparsePCA` have no more. Other models add:

loss_settings, loss_weights
    The loss's scheduled numbers at the last step, and its learnt parameters.
map
    The points as they were trained, only if they differ from `embedding_`, as they do under a constraint.
rows, labels, neighbors
    Without an encoder, what `fit` was given and what `update` has added.
pins
    Every row's pinned place, with NaN where it is free, if `update` has pinned rows. It replaces the argument `pinned`.
neighbor_lists
    For each search, every distinct row's nearest rows, with -1 in a gap. Without them, the rows are searched again.
encoder_weights, decoder_weights
    The networks' state. Without ``head.keys``, the head is linear.
summary
    The fields of an encoder's `RowSummary`, without ``means`` if those are novelty's centres. `update` needs it.
"""

import inspect
import os
import warnings
from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaps import __version__
from gpumaps.io.safetensors_file import Unsaved, read_saved, write_saved
from gpumaps.losses import Loss
from gpumaps.losses.registry import as_mapping
from gpumaps.methods.core.registry import METHODS
from gpumaps.out_of_sample.novelty.baseline import Baseline
from gpumaps.pickle_migration import saved_model_of_old_pickle

KIND, VERSION = "model", 1
# They describe a machine or one run, not the model.
_NOT_SAVED = ("device", "backend", "n_jobs", "callbacks")
_NEEDED_AGAIN = ("encoder", "decoder", "loss", "metric", "constraint")
_OF_THE_MACHINE = ("device", "backend", "n_jobs", "verbose")
# A pickle holds the saved model in their place. Only the first release's pickles have the last four.
_OF_THE_FIT = ("_fit", "_checkpointer", "model_", "loss_", "_fitted", "_used_arguments", "_used_seed", "_row_shape")


def save(estimator: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator."""
    content, method = _content(estimator), type(estimator).__name__
    if getattr(METHODS.get(method.lower()), "__module__", None) != type(estimator).__module__:
        raise ValueError(f"Another method is called {method}, and would be loaded in its place. Rename your class.")
    arguments = {name: value for name, value in content["arguments"].items() if name not in _NOT_SAVED}
    if not isinstance(estimator.random_state, int | np.integer | None):
        arguments["random_state"] = estimator._fit.seed
    if isinstance(arguments.get("loss"), Loss):
        arguments["loss"] = as_mapping(arguments["loss"]) or arguments["loss"]
    write_saved(path, KIND, VERSION, content | {"arguments": arguments})


def load(path: str | os.PathLike[str], *, device: Any = "auto", **own: Any) -> Any:
    """Read a model that `save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path
    device : str or torch.device
    **own
        Arguments that were objects of your own, which a file cannot hold: `encoder` or `decoder` (a module of the
        same shape, which gets the saved weights), `loss`, `metric` or `constraint`. Also `backend`, `n_jobs` and
        `verbose`.

    Returns
    -------
    Estimator
    """
    content = read_saved(path, KIND, VERSION)
    try:
        estimator = _unfitted(content, device, own)
        _restore(estimator, content | {"arguments": estimator.get_params(deep=False)})
    except (KeyError, AttributeError, IndexError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Save the model again.") from error
    return estimator


def saved_map(path: str | os.PathLike[str]) -> np.ndarray:
    """The `embedding_` of a saved model, whose class need not be at hand."""
    return read_saved(path, KIND, VERSION)["attributes"]["embedding_"]


def pickled_state(estimator: Any) -> dict[str, Any]:
    """The arguments as they are, whatever else the caller has set, and the saved model if there is a fit."""
    state = {name: value for name, value in vars(estimator).items() if name not in _OF_THE_FIT}
    if not estimator.__sklearn_is_fitted__():
        return state
    content = _content(estimator._as_fitted())
    parts = {name: _tensors_on_host(part) for name, part in content.items() if name not in ("arguments", "attributes")}
    parts["attributes"] = content["attributes"] | {"embedding_": _tensors_on_host(estimator.embedding_)}
    state = {name: value for name, value in state.items() if name not in content["attributes"]}
    return state | {"_saved_model": (VERSION, content | parts)}


def unpickle(estimator: Any, state: dict[str, Any]) -> None:
    """Make a bare estimator the one that `pickled_state` describes."""
    state = dict(state)
    saved = state.pop("_saved_model", None) or saved_model_of_old_pickle(state)
    vars(estimator).update({name: value for name, value in state.items() if name not in _OF_THE_FIT})
    if saved is not None:
        version, content = saved
        if version > VERSION:
            raise ValueError(f"The pickled model has format version {version}, which is too new. Upgrade gpumaps.")
        _restore(estimator, content)


def fitted_attributes(estimator: Any) -> dict[str, Any]:
    """Those that end in an underscore, as scikit-learn has it."""
    return {name: value for name, value in vars(estimator).items() if name.endswith("_") and name[0] != "_"}


def of_the_model(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that a fit fixes. Those that describe the machine may change after it."""
    return {name: value for name, value in arguments.items() if name not in (*_OF_THE_MACHINE, "callbacks")}


def host_copy(array: np.ndarray | Tensor) -> Tensor:
    """A tensor of its own on the CPU, from what a file or a pickle holds."""
    return array.detach().to("cpu", copy=True) if isinstance(array, Tensor) else torch.from_numpy(np.array(array))


def load_weights(module: torch.nn.Module, arrays: dict[str, Any], name: str, strict: bool = True) -> None:
    """Give a module its saved state, or say how its shape differs."""
    weights = {key: host_copy(array) if isinstance(array, np.ndarray) else array for key, array in arrays.items()}
    try:
        module.load_state_dict(weights, strict=strict)
    except RuntimeError as error:
        detail = " ".join(str(error).split())[:300]
        raise ValueError(f"The {name} does not have the shape of the saved one. {detail}") from None


def _unfitted(content: dict[str, Any], device: Any, own: dict[str, Any]) -> Any:
    kind = METHODS.get(content["method"].lower())
    if kind is None:
        raise ValueError(f"The file holds a {content['method']}, which is not defined. Import it before loading.")
    arguments = content["arguments"]
    if isinstance(options := arguments.get("encoder"), dict) and isinstance(options.get("module"), Unsaved):
        arguments["encoder"] = options["module"]
        if isinstance(given := own.get("encoder"), Mapping):
            own = own | {"encoder": given.get("module")}
    allowed = {*_NOT_SAVED, "verbose", *(name for name, value in arguments.items() if isinstance(value, Unsaved))}
    for name in own.keys() - allowed:
        raise TypeError(f"load cannot set {name!r} for this model. It takes {', '.join(sorted(allowed))}.")
    for name, value in list(arguments.items()):
        if isinstance(value, Unsaved) and name not in own:
            if name in _NEEDED_AGAIN:
                raise ValueError(
                    f"The model was fitted with your own {value.type_name}. Pass it: load(..., {name}=...)."
                )
            del arguments[name]
        elif isinstance(value, Unsaved) and name in _NEEDED_AGAIN and Unsaved.of(own[name]) != value:
            given = Unsaved.of(own[name]).type_name
            warnings.warn(f"The model's {name} was {value.type_name}, but it is loaded with {given}.", stacklevel=3)
    for name in arguments.keys() - inspect.signature(kind).parameters.keys():
        raise ValueError(f"The file sets {name!r}, which this {kind.__name__} does not have. Upgrade gpumaps.")
    if isinstance(options, dict) and "encoder" in own:  # The file has the head, and the caller the module.
        own = own | {"encoder": options | {"module": own["encoder"]}}
    estimator = kind(**(arguments | own), device=device)
    estimator.check_params()
    return estimator


def _content(fitted: Any) -> dict[str, Any]:
    """The saved model of an estimator that has the arguments of its fit."""
    attributes, fit = fitted_attributes(fitted), fitted._fit
    return {
        "written_by": __version__,
        "method": type(fitted).__name__,
        "arguments": fitted.get_params(deep=False),
        "attributes": {name: value for name, value in attributes.items() if not isinstance(value, torch.nn.Module)},
        "seed": fit.seed,
        "row_shape": fit.row_shape,
        "novelty": fit.baseline and vars(fit.baseline),
        "log": fit.log,
        **fit.saved_parts(attributes),
    }


def _restore(estimator: Any, content: dict[str, Any]) -> None:
    draft = copy(estimator)
    vars(draft).update(of_the_model(content["arguments"]) | content["attributes"])
    fields = {"history": draft.history_, "seed": content["seed"], "row_shape": tuple(content["row_shape"])}
    fields["baseline"] = Baseline(**content["novelty"]) if content.get("novelty") else None
    losses = {"loss": {"step": draft.history_["step"], "value": draft.history_["loss"]}}
    fields["log"] = content.get("log", {"encoder" if "encoder_weights" in content else "map": losses})
    estimator._take_fit(draft, lambda draft: draft._restored(content, **fields))


def _tensors_on_host(part: Any) -> Any:
    """So that a model fitted on a GPU unpickles without one."""
    if isinstance(part, dict):
        return {name: _tensors_on_host(value) for name, value in part.items()}
    if isinstance(part, tuple):
        return tuple(map(_tensors_on_host, part))
    return part.detach().cpu() if isinstance(part, Tensor) else part
