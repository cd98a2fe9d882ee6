"""What was measured in every stage of a fit."""

from typing import Any, TypeAlias

Log: TypeAlias = dict[str, dict[str, dict[str, list[Any]]]]
"""By stage, in order, the `log` of its `Trainer`."""


def as_frame(log: Log) -> Any:
    """A data frame with a row for each value."""
    import pandas as pd

    rows = [
        (stage, step, name, value)
        for stage, measures in log.items()
        for name, series in measures.items()
        for step, value in zip(series["step"], series["value"], strict=True)
    ]
    return pd.DataFrame(rows, columns=["stage", "step", "name", "value"]).astype({"step": "int64", "value": "float64"})
