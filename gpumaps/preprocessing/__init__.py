"""scikit-learn transformers that come before a method: for counts, missing values, views and batches."""

from gpumaps.preprocessing.batches import BatchCorrection
from gpumaps.preprocessing.counts import NormalizeCounts
from gpumaps.preprocessing.missing import FillMissing
from gpumaps.preprocessing.views import JoinViews

__all__ = ["BatchCorrection", "FillMissing", "JoinViews", "NormalizeCounts"]
