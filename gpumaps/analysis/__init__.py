"""Reading a map: how far to trust it, and what its groups are."""

from gpumaps.analysis.quality import evaluate, evaluate_points

__all__ = ["evaluate", "evaluate_points"]
