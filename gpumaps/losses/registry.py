"""Losses by name, as configs give them."""

import inspect
from collections.abc import Mapping
from copy import deepcopy
from numbers import Real
from typing import Any

from gpumaps import losses
from gpumaps.losses.base import Loss, WeightedSum, weighted_terms
from gpumaps.losses.variance import Variance
from gpumaps.validation.arguments import unknown_name


def named_losses() -> dict[str, type[Loss]]:
    """The built-in losses by class name."""
    members = {name: getattr(losses, name) for name in losses.__all__}
    unnamed = (Loss, WeightedSum, Variance)  # Variance has no minimum but over orthonormal axes.
    return {name: kind for name, kind in members.items() if issubclass(kind, Loss) and kind not in unnamed}


def as_loss(loss: Any) -> Loss:
    """A new loss from an estimator's `loss` argument: a copy of a Loss, or what a name or a mapping describes."""
    if isinstance(loss, Mapping | str):
        return _from_mapping(loss)
    if not isinstance(loss, Loss):
        raise TypeError(f"loss must be an instance of a gpumaps.Loss, or a mapping that names some; got {loss!r}.")
    return deepcopy(loss)


def as_mapping(loss: Loss) -> dict[str, Any] | None:
    """The mapping from which `as_loss` makes this very loss, or None if there is none, as for a user's own."""
    mapping = {}
    for term, weight in weighted_terms(loss):
        kind = type(term)
        if kind not in named_losses().values() or kind.__name__ in mapping:
            return None
        settings = _settings(term)
        arguments = {name: getattr(term, name) for name in inspect.signature(kind).parameters if name in settings}
        if _settings(kind(**arguments)) != settings or list(loss.parameters()):
            return None
        mapping[kind.__name__] = {"weight": weight, **arguments}
    return mapping


def _settings(loss: Loss) -> dict[str, Any]:
    """The public attributes; any that is not a plain value equals nothing."""
    public = {name: value for name, value in vars(loss).items() if name[0] != "_" and name != "training"}
    return {name: value if _is_plain(value) else object() for name, value in public.items()}


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, list | tuple) else isinstance(value, str | Real | None)


def _from_mapping(terms: Mapping[str, Any] | str) -> Loss:
    """The sum that ``{name: {weight: ..., argument: ...}}`` describes. Case and underscores do not count."""
    terms = {terms: None} if isinstance(terms, str) else terms
    known = {name.lower(): kind for name, kind in named_losses().items()}
    parts, weights = [], []
    for name, given in terms.items():
        kind = known.get(str(name).lower().replace("_", ""))
        if kind is None:
            raise ValueError(unknown_name("loss", name, named_losses()))
        if not isinstance(given, Mapping | None):
            raise TypeError(f"The loss {name} takes a mapping of arguments, such as {{weight: 0.1}}; got {given!r}.")
        arguments = dict(given or {})
        allowed = ["weight", *(inspect.signature(kind).parameters if "__init__" in vars(kind) else ())]
        for argument in arguments.keys() - set(allowed):
            raise ValueError(unknown_name(f"argument of {name}", argument, allowed))
        weights.append(arguments.pop("weight", 1.0))
        if not isinstance(weights[-1], int | float):
            raise TypeError(f"The weight of {name} must be a number; got {weights[-1]!r}.")
        parts.append(kind(**arguments))
    if not parts:
        raise ValueError(f"loss names no loss. Choose from {', '.join(named_losses())}.")
    return parts[0] if weights == [1.0] else WeightedSum(parts, weights)
