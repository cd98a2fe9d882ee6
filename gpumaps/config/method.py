"""From a config's `method` section to an estimator, and back."""

import re
from typing import Any

from gpumaps.config.schema import Config
from gpumaps.validation.names import suggestion
from gpumaps.validation.other_libraries import advice_on

_TOP_LEVEL = {"device": "device", "backend": "backend", "random_state": "seed"}


def build_estimator(config: Config) -> Any:
    """The estimator that `config` describes, with all its arguments checked."""
    from gpumaps.neighbors.index import kind_of_input  # Torch is slow to import.

    name, method = find_method(config.method.name)
    arguments = dict(config.method.model_extra or {})
    valid = [key for key in method._get_param_names() if key not in _TOP_LEVEL]
    for key in arguments:
        if key in _TOP_LEVEL or key == "seed":
            raise ValueError(f"method.{key} is set by the top-level key {_TOP_LEVEL.get(key, key)}.")
        if key not in valid:
            raise ValueError(
                f"Unknown key 'method.{key}' for {name}. {advice_on(key, valid) or suggestion(key, valid)}"
            )
    if "metric" in valid and (config.data.text or config.data.pretrained or config.data.edges):
        arguments["metric"] = metric_of(config)
    estimator = method(**arguments, **{argument: getattr(config, key) for argument, key in _TOP_LEVEL.items()})
    estimator.check_params()
    if config.data.supervised and not estimator.takes_labels:
        raise ValueError(f"{name} cannot fit with labels. Remove data.supervised, or choose another method.")
    if not kind_of_input(metric := arguments.get("metric")).has_features:
        if config.data.standardize:
            raise ValueError(f"data.standardize would distort what metric={metric} reads. Remove it.")
        if config.data.is_encoded:
            raise ValueError(f"metric={metric} leaves no place for data.text, data.categorical or data.pretrained.")
    return estimator


def metric_of(config: Config) -> Any:
    """The distance between rows: the method's own, or else the one that suits edges, texts or pretrained vectors."""
    usual = "affinity" if config.data.edges else "cosine" if config.data.text or config.data.pretrained else "euclidean"
    return (config.method.model_extra or {}).get("metric", usual)


def resolved_method(config: Config, estimator: Any) -> dict[str, Any]:
    """The `method` section with today's defaults written out, so that new defaults cannot change it."""
    defaults = {
        key: value
        for key, value in estimator.get_params(deep=False).items()
        if key not in (*_TOP_LEVEL, "callbacks", "n_jobs", "verbose") and isinstance(value, str | int | float | None)
    }
    return {"name": find_method(config.method.name)[0], **defaults, **(config.method.model_extra or {})}


def find_method(name: str) -> tuple[str, Any]:
    """The standard name and the class of the method that `name` spells."""
    from gpumaps.methods.core.registry import METHODS

    def letters(text: str) -> str:
        return re.sub(r"[-_ ]", "", text).lower()

    for known, method in METHODS.items():
        if letters(known) == letters(name):
            return known, method
    raise ValueError(f"Unknown method {name!r}. {suggestion(letters(name), METHODS)}")
