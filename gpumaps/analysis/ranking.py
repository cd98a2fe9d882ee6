"""Which of several settings scored best, and whether by more than chance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpumaps.validation.arguments import unknown_name

_OF_LABELS = ("purity", "accuracy", "mixing")
_BEST_WHEN_HIGH = ("recall_auc", "recall", "trustworthiness", "continuity", "spearman", "density", *_OF_LABELS)
_BEST_WHEN_LOW = ("torn", "stress", "seconds")
MEASURES = (*_BEST_WHEN_HIGH, *_BEST_WHEN_LOW)


@dataclass(frozen=True)
class Verdict:
    """The `best` setting, as its values in the `setting_columns`, and a `text` that says how sure that is."""

    best: tuple[Any, ...]
    text: str


def check_measure(name: str) -> None:
    """Refuse what no comparison scores."""
    if name not in MEASURES:
        raise ValueError(unknown_name("measure", name, MEASURES))


def setting_columns(scores: pd.DataFrame) -> list[str]:
    """Those that tell the settings apart: the method, and each swept key."""
    columns = list(scores.columns)
    if not {"data", "method", "seed"} <= set(columns):
        raise ValueError("The scores must have the columns data, method and seed, as gpumaps.compare gives them.")
    return columns[columns.index("method") : columns.index("seed")]


def setting_name(keys: list[str], values: tuple[Any, ...]) -> str:
    """A setting in words, such as "TSNE perplexity=30"."""
    swept = (f"{key}={value}" for key, value in zip(keys[1:], values[1:], strict=True) if value != "")
    return " ".join([str(values[0]), *swept])


def judge(scores: pd.DataFrame, measure: str) -> Verdict:
    """Rank by the mean over data sets. A setting wins if its error bar, of one deviation, is clear of the next's."""
    keys, preface = setting_columns(scores), ""
    if measure not in scores or scores[measure].isna().all():
        preface, measure = f"No fit has a score for {measure}, so recall decides. ", "recall"
    scores = scores[scores.groupby("data")[measure].transform("count") > 0]
    by_seed = scores.groupby([*keys, "seed"], sort=False)[measure].agg(lambda values: values.mean(skipna=False))
    settings = by_seed.groupby(level=keys, sort=False)
    table = pd.DataFrame(
        {"mean": settings.mean(), "spread": settings.std(), "is_whole": settings.count() == settings.size()}
    )
    table["merit"] = -table["mean"] if measure in _BEST_WHEN_LOW else table["mean"]
    # A setting with a failed fit comes after all the others.
    table = table.sort_values(["is_whole", "merit"], ascending=False, kind="stable")
    ranked = [values if isinstance(values, tuple) else (values,) for values in table.index]
    (first, *others), (top, *below) = [setting_name(keys, values) for values in ranked], table.to_dict("records")
    if not others or not below[0]["is_whole"]:
        text = f"{first} has a {measure} of {top['mean']:.3f}, and no rival" + (
            " whose fits all ended." if others else "."
        )
        return Verdict(ranked[0], f"{preface}{text} {_how_scored(scores)}")
    margin, spread = top["merit"] - below[0]["merit"], top["spread"] + below[0]["spread"]
    figures = f"{measure} {top['mean']:.3f} against {below[0]['mean']:.3f}"
    if np.isnan(spread) and margin > 0:
        text = f"{first} leads {others[0]} ({figures}), but one seed cannot tell that from chance."
    elif margin > spread:
        text = f"{first} won over {others[0]} ({figures}): the margin exceeds the spread over seeds, {spread:.3f}."
    else:
        within = "they are level" if np.isnan(spread) else f"the margin is within the spread over seeds, {spread:.3f}"
        text = f"Neither {first} nor {others[0]} won ({figures}): {within}."
    return Verdict(ranked[0], f"{preface}{text} {_how_scored(scores)}")


def _how_scored(scores: pd.DataFrame) -> str:
    rows = "held-out rows" if scores["held_out"].any() else "the fitted rows"
    metrics = list(scores["scored_under"].dropna().unique())
    if scores.groupby("data")["scored_under"].nunique().max() == 1:
        return f"The scores are of {rows}, under metric={' and '.join(metrics)}."
    return (
        f"The scores are of {rows}, each under its own metric ({', '.join(metrics)}), so they tell how faithful a map "
        "is and not which metric suits the data. With labels, purity does."
    )
