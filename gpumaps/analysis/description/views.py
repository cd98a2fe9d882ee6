"""Which view sets a group apart, where features are named ``view__column``, as `JoinViews` names them."""

from collections.abc import Sequence

import numpy as np

from gpumaps.analysis.description.effects import SMALL_EFFECT


def view_sentences(names: Sequence[str], effects: np.ndarray) -> list[str]:
    """A sentence on the view whose columns differ most on average, or none if there are not several views."""
    if not all("__" in name for name in names) or not (np.abs(effects) >= SMALL_EFFECT).any():
        return []
    views, owners = np.unique([name.partition("__")[0] for name in names], return_inverse=True)
    if len(views) < 2:
        return []
    # The share of a column's variance that lies between two equal groups. Unlike the effect, it is at most 1.
    strengths = np.bincount(owners, effects**2 / (effects**2 + 4)) / np.bincount(owners)
    return [f"The view {views[strengths.argmax()]} holds {strengths.max() / strengths.sum():.0%} of the difference."]
