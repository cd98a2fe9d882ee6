"""An encoder's graph and non-parametric embedding go to the host if the GPU has no room. The network does not."""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from gpumaps.runtime.devices import resolve_device
from gpumaps.runtime.memory import TooLargeError, free_memory
from gpumaps.runtime.ranks import active_ranks

Fit = TypeVar("Fit", bound=Callable[..., Any])

# Enough for any method's default arguments; t-SNE's graph takes the most, while its two directions are joined.
_MOST_BYTES_A_ROW = 12_000


def with_host_fallback(fit: Fit) -> Fit:
    """Have a recipe's `fit` with an encoder start again, with `_graph_on_host` set, if the device runs out."""

    @wraps(fit)
    def fit_where_there_is_room(recipe: Any, X: Any, *given: Any, **options: Any) -> Any:
        if recipe.encoder is None or (device := resolve_device(recipe.device)).type == "cpu":
            return fit(recipe, X, *given, **options)
        ranks = active_ranks.get()
        if ranks.size > 1:  # A rank that failed could not call the others back, so they agree beforehand.
            n_rows = np.prod(getattr(X, "shape", ())[:1])
            if not ranks.any(bool(_MOST_BYTES_A_ROW * n_rows / ranks.size > free_memory(device)))[0]:
                return fit(recipe, X, *given, **options)
        else:
            try:
                return fit(recipe, X, *given, **options)
            except TooLargeError as error:
                if error.on_host:
                    raise
        # Out of the handler, whose traceback holds the device's tensors.
        if not ranks.rank:
            message = (
                f"{device} has no room for the graph and the non-parametric embedding, so they are made on the CPU."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        recipe._graph_on_host = True
        try:
            # On CUDA "auto" takes these two anyway.
            with recipe._arguments({"backend": "auto"} if recipe.backend in ("triton", "keops") else {}):
                return fit(recipe, X, *given, **options)
        finally:
            del recipe._graph_on_host

    return cast(Fit, fit_where_there_is_room)
