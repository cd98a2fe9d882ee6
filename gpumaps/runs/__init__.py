"""Turning a config into a run folder, and comparing fits."""

from gpumaps.runs.experiment import compare
from gpumaps.runs.runner import run

__all__ = ["compare", "run"]
