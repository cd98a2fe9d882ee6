"""Configs: reading them, overriding their keys and checking them."""

from gpumaps.config.method import build_estimator, resolved_method
from gpumaps.config.schema import Config, load_config, make_config
from gpumaps.config.yaml_text import to_yaml

__all__ = ["Config", "build_estimator", "load_config", "make_config", "resolved_method", "to_yaml"]
