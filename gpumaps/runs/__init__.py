"""Turning a config into a run folder."""

from gpumaps.runs.runner import run

__all__ = ["run"]
