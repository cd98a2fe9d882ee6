"""The report of a run or of a comparison, with all that is known of the rows and of their file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpumaps.analysis.findings import Findings
from gpumaps.config.schema import Source
from gpumaps.runs.pictures import picture_paths
from gpumaps.runs.steps import Prepared
from gpumaps.runs.terms import own_terms
from gpumaps.validation.names import listed


def write_report(
    prepared: Prepared,
    Z: np.ndarray | Mapping[str, np.ndarray],
    path: Path,
    method: str | None,
    metric: Any,
    source: Source,
    scores: Mapping[str, float] | None = None,
    findings: Findings | None = None,
    **how: Any,
) -> None:
    """Write it. Without `findings`, the report makes its own, and `how` may give its `Origin` a seed and searches."""
    from gpumaps.viz.html_report.page import build_page, write_page
    from gpumaps.viz.html_report.page_data import Origin

    rows, terms = prepared.rows, own_terms(prepared, source.id)
    notes: list[str] = []
    if source.images is not None:
        terms["images"], notes = picture_paths(rows, source)
    if prepared.n_streamed:
        notes.append(f"The page is of a sample of the {prepared.n_streamed:,} rows.")
    if dropped := [] if rows.dropped is None else [*map(str, rows.dropped)]:
        notes.append(
            f"{len(dropped):,} row(s) were dropped for missing values, and are in no download: {listed(dropped, 10)}."
        )
    title = source.name or Path(str(source.path)).absolute().name
    terms |= {"scores": scores, "found": findings, "origin": Origin(rows.row_numbers, notes, len(dropped), **how)}
    write_page(build_page(prepared.data.X, Z, title=title, method=method, metric=metric, **terms), path)
