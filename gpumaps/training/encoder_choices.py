"""Which head an encoder gets, whether it may be trained as `distill` asks, and how much room its graph takes."""

from typing import Any

import numpy as np

from gpumaps.graph import Data
from gpumaps.losses import Loss
from gpumaps.losses.base import is_lowered_by_training, parts_of
from gpumaps.losses.decoders import without_decoders
from gpumaps.models.anchors import default_anchors
from gpumaps.models.networks import Architecture, Head

# Memory peaks while the two directions of each edge are joined. The floor covers what else a fit holds.
_BYTES_A_NEIGHBOR, _FEWEST_NEIGHBORS, _UNKNOWN_NEIGHBORS = 50, 80, 90


def check_loss_alone(loss: Loss, has_init: bool) -> None:
    """Refuse what ``distill=0`` cannot train."""
    if has_init:
        raise ValueError("With distill=0 the encoder has no start but its weights. Leave out init.")
    if not is_lowered_by_training(loss):
        raise ValueError(
            "distill=0 needs a true gradient: this loss follows a rule that blows up an untrained network's "
            "map. Leave out distill, or give MAP IT gradient='exact'."
        )


def count_anchors(encoder: Any, default: Head, distill: float | None, has_free_map: bool, data: Data) -> int:
    """How many anchors the head of an estimator's `encoder` has. A linear head has none."""
    architecture = Architecture.parse(encoder)
    head = architecture.head
    if not has_free_map:
        if head == "anchors" or distill:
            asked = "head='anchors'" if head == "anchors" else f"distill={distill}"
            raise ValueError(
                f"{asked} needs a non-parametric embedding to copy, and these arguments make none. Leave it out."
            )
        return 0
    if head is None and architecture.module is None and architecture.name != "linear" and data.defaults.anchor_heads:
        head = default
    return default_anchors(data.n) if head == "anchors" else 0


def graph_bytes_a_row(loss: Loss) -> int:
    """About the most memory that preparing a loss and training its free map take, judged by its arguments."""
    if without_decoders(loss) is None:
        return 0
    asked = (vars(part) for part in parts_of(loss))
    counts = [max(3 * np.max(own.get("perplexity") or 0), own.get("n_neighbors") or 0) for own in asked]
    return int(_BYTES_A_NEIGHBOR * max(max(counts) or _UNKNOWN_NEIGHBORS, _FEWEST_NEIGHBORS))
