"""Configs: reading them, overriding their keys and checking them."""

from gpumaps.config.schema import Config, load_config, make_config

__all__ = ["Config", "load_config", "make_config"]
