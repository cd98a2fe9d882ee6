"""Writing a table whose names and cells may be the user's texts."""

from pathlib import Path

import pandas as pd

from gpumaps.io.cell_text import spreadsheet_safe
from gpumaps.validation.names import distinct


def write_csv(table: pd.DataFrame, path: Path, *, digits: int | None = None, append: bool = False) -> None:
    """Write UTF-8 CSV in which no text is run as a formula. Fractions are rounded to any significant `digits`."""
    names = distinct(spreadsheet_safe(str(name)) for name in table.columns)
    table = table.set_axis(names, axis="columns")
    has_return = "\r" in "".join(names)
    for name in names:
        if table[name].dtype.kind == "O":
            cells = [spreadsheet_safe(cell) if isinstance(cell, str) else cell for cell in table[name].tolist()]
            has_return = has_return or any("\r" in cell for cell in cells if isinstance(cell, str))
            table[name] = pd.Series(cells, table.index, dtype=object)
    # Only this line end makes the writer quote a lone carriage return in a cell.
    end = "\r\n" if has_return else "\n"
    with path.open("a" if append else "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        rounding = None if digits is None else f"%.{digits}g"
        table.to_csv(file, index=False, header=not append, lineterminator=end, float_format=rounding)
