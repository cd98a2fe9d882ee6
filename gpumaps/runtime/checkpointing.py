"""How a fit reaches whatever keeps its checkpoints, without knowing of files."""

from typing import Any


class Checkpointer:
    """Follows the searches and the trainers of one fit. This one keeps nothing; a run's writes checkpoints."""

    merges_repeats = True
    """False where a fit goes on from a checkpoint that was trained on every row, repeats included."""

    plan_version = 3
    """Which default heads and plans the fit follows. A checkpoint keeps those that it began with."""

    @property
    def guards_layout(self) -> bool:
        """Whether the fit adapts MAP IT's pull, discounts noisy rows' distances, and starts pins and classes apart."""
        return self.plan_version > 2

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
