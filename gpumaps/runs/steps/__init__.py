"""The fitted steps that lead from a file's rows to those that a method sees."""

from gpumaps.runs.steps.base import Say, Step
from gpumaps.runs.steps.sequence import Prepared, Steps

__all__ = ["Prepared", "Say", "Step", "Steps"]
