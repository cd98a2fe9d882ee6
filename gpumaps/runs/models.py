"""A finished run's model, with the user's own classes that its file cannot hold."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from gpumaps.config import Config
from gpumaps.config.arguments import OF_TRAINING, make_arguments
from gpumaps.config.method import trusted_method
from gpumaps.config.own_code import import_paths
from gpumaps.methods.core.serialization import load


def load_model(folder: Path, fitted: Config, device: str, trust_code: bool, *, to_train: bool = False) -> Any:
    """The model of the run whose config is `fitted`. It takes rows without names, as the run's steps match those."""
    left_out: Collection[str] = () if to_train else OF_TRAINING
    written = {key: value for key, value in fitted.method.arguments.items() if key not in left_out}
    trusted_method(fitted.method.name, written, trust_code)
    unsaved = {key: x for key, x in written.items() if any(import_paths(x)) or (key in OF_TRAINING and x is not None)}
    model = load(folder / "model.safetensors", device=device, **make_arguments(unsaved, fitted.seed))
    vars(model).pop("feature_names_in_", None)
    return model
