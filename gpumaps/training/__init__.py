"""The trainer, and what it is told: plans, schedules, update rules and batches."""

from gpumaps.ops.ranks import use_ranks
from gpumaps.training.batches import whole_batches
from gpumaps.training.plan import Phase, Plan, Ramp
from gpumaps.training.rules import Adam, Momentum
from gpumaps.training.trainer import Trainer
from gpumaps.training.validation import EarlyStopping

__all__ = [
    "Adam",
    "EarlyStopping",
    "Momentum",
    "Phase",
    "Plan",
    "Ramp",
    "Trainer",
    "use_ranks",
    "whole_batches",
]
