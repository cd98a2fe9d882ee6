"""How a fit reaches whatever keeps its checkpoints, without knowing of files."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Defaults:
    """Choices that no argument names. A run that began before one was made goes on without it."""

    merges_duplicates: bool = True
    anchor_heads: bool = True
    short_plan_for_large_mapit: bool = True
    adapts_mapit_pull: bool = True
    layout_between_neighbors: bool = True
    classes_start_apart: bool = True
    pins_have_followers: bool = True


class Checkpointer:
    """Follows the searches and the trainers of one fit. This one keeps nothing; a run's writes checkpoints."""

    defaults = Defaults()

    def search(self, index: Any, k: int) -> Any:
        """The `k` neighbours of each row of an `Index`: searched for, or as an earlier attempt found them."""
        return index.neighbors(k)

    def begin(self, trainer: Any) -> None:
        """Move a `Trainer` to where an earlier attempt left its stage, if one did."""

    def after_step(self, trainer: Any) -> None:
        """Called between steps, when the trainer's `state_dict` is whole."""

    def end(self, trainer: Any) -> None:
        """Called when the trainer has finished."""


NO_CHECKPOINTS = Checkpointer()
