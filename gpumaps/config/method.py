"""From a config's `method` section to an estimator, and back."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

import yaml

from gpumaps.config.arguments import make_arguments
from gpumaps.config.own_code import import_paths, imported, is_import_path, require_trust
from gpumaps.config.schema import Config
from gpumaps.config.yaml_text import to_yaml
from gpumaps.validation.names import suggestion
from gpumaps.validation.other_libraries import advice_on

_TOP_LEVEL = {"device": "device", "backend": "backend", "random_state": "seed"}


def build_estimator(config: Config, trust_code: bool = False) -> Any:
    """The estimator that `config` describes, with all its arguments checked. Only with trust is any code imported."""
    from gpumaps.neighbors.index import kind_of_input  # Torch is slow to import.

    arguments = config.method.arguments
    name, method = trusted_method(config.method.name, arguments, trust_code)
    valid = [key for key in method._get_param_names() if key not in _TOP_LEVEL]
    for key in arguments:
        if key in _TOP_LEVEL or key == "seed":
            raise ValueError(f"method.{key} is set by the top-level key {_TOP_LEVEL.get(key, key)}.")
        if key not in valid:
            raise ValueError(
                f"Unknown key 'method.{key}' for {name}. {advice_on(key, valid) or suggestion(key, valid)}"
            )
    arguments = {key: value for key, value in _implied(config).items() if key in valid} | arguments
    arguments = make_arguments(arguments, config.seed)
    estimator = method(**arguments, **{argument: getattr(config, key) for argument, key in _TOP_LEVEL.items()})
    estimator.check_params()
    if config.data.supervised and not estimator.takes_labels:
        raise ValueError(f"{name} cannot fit with labels. Remove data.supervised, or choose another method.")
    if not kind_of_input(metric := arguments.get("metric")).has_features:
        for key in ("standardize", "views", "batch"):
            if getattr(config.data, key):
                raise ValueError(f"data.{key} would distort what metric={metric} reads. Remove it.")
        for key, value in {"normalize": "counts", "missing": "neighbors"}.items():
            if getattr(config.data, key) == value:
                raise ValueError(f"data.{key}={value} is for rows of features, which metric={metric} lacks. Remove it.")
        if config.data.is_encoded:
            raise ValueError(f"metric={metric} leaves no place for data.text, data.categorical or data.pretrained.")
    return estimator


def metric_of(config: Config) -> Any:
    """The distance between rows: the method's own, or else the one that suits edges, texts or pretrained vectors."""
    return (_implied(config) | config.method.arguments).get("metric", "euclidean")


def _implied(config: Config) -> dict[str, Any]:
    source = config.data
    return {"metric": "affinity"} if source.edges else {"metric": "cosine"} if source.text or source.pretrained else {}


def resolved_method(config: Config) -> dict[str, Any]:
    """The `method` section with today's defaults written out, so that new defaults cannot change it."""
    defaults = {
        key: _implied(config).get(key, value)
        for key, value in sorted(default_arguments(config.method.name).items())
        if key not in (*_TOP_LEVEL, "callbacks", "n_jobs", "verbose") and isinstance(value, str | int | float | None)
    }
    given = {key: _as_written(key, value) for key, value in config.method.arguments.items()}
    return {"name": standard_name(config.method.name), **defaults, **given}


def default_arguments(name: str) -> dict[str, Any]:
    """Those of a method. Nothing is imported, so the user's own has none until it has been trusted."""
    from gpumaps.methods.core.registry import METHODS

    kind = METHODS.get(short_name(name))
    return {key: argument.default for key, argument in inspect.signature(kind).parameters.items()} if kind else {}


def standard_name(name: str) -> str:
    """A method's name as a run records it."""
    return name if is_import_path(name) else find_method(name)[0]


def short_name(name: str) -> str:
    """The same, without the module of the user's own."""
    return re.split("[.:]", standard_name(name))[-1].lower()


def trusted_method(name: str, arguments: Mapping[str, Any], trust_code: bool) -> tuple[str, Any]:
    """`find_method`, also of the user's own. It refuses, without trust, any code that the `arguments` name too."""
    from gpumaps.methods.core.registry import METHODS

    is_own = is_import_path(name)
    require_trust([*([name] if is_own else []), *import_paths(list(arguments.values()))], trust_code)
    if not is_own:
        return find_method(name)
    if (kind := imported(name)) is not METHODS.get(short_name(name)):
        raise ValueError(f"{name} must be a subclass of gpumaps.Recipe, with a name that no built-in method has.")
    return short_name(name), kind


def _as_written(key: str, value: Any) -> Any:
    """A config that was made in Python may hold objects. The run's own must say the same in YAML."""
    from gpumaps.losses import Loss
    from gpumaps.losses.registry import as_mapping

    if isinstance(value, Loss):
        value = as_mapping(value) or value
    value = value.tolist() if hasattr(value, "tolist") else value
    try:
        to_yaml(value)
    except yaml.YAMLError:
        raise ValueError(
            f"method.{key} is an object, which the run's config.yaml cannot hold. Name its class and arguments, as in "
            "{'class': 'my_module.Name', 'size': 3}, with trust_code=True; or fit an estimator in place of a run."
        ) from None
    return value


def find_method(name: str) -> tuple[str, Any]:
    """The standard name and the class of the method that `name` spells."""
    from gpumaps.methods.core.registry import METHODS

    def letters(text: str) -> str:
        return re.sub(r"[-_ ]", "", text).lower()

    for known, method in METHODS.items():
        if letters(known) == letters(name):
            return known, method
    raise ValueError(f"Unknown method {name!r}. {suggestion(letters(name), METHODS)}")
