"""Turning a config into a run folder, and comparing fits."""

from gpumaps.runs.comparisons.of_estimators import compare
from gpumaps.runs.runner import run

__all__ = ["compare", "run"]
