"""Reading a map: how far to trust it, and what its groups are."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpumaps.analysis.quality import evaluate, evaluate_points

if TYPE_CHECKING:
    from gpumaps.analysis.explanation import explain
    from gpumaps.analysis.naming import ChatEndpoint
    from gpumaps.analysis.results import Explanation, Group, Rule

__all__ = ["ChatEndpoint", "Explanation", "Group", "Rule", "evaluate", "evaluate_points", "explain"]

# Imported on first use, so that `evaluate` does not wait for pandas.
_HOMES = {"explain": "explanation", "ChatEndpoint": "naming"} | dict.fromkeys(
    ("Explanation", "Group", "Rule"), "results"
)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
