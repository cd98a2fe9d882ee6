"""The settings of a sweep: every combination of the values that each method takes."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

from gpumaps.config.yaml_text import from_yaml
from gpumaps.validation.names import suggestion
from gpumaps.validation.other_libraries import advice_on

Grid = dict[str, list[Any]]


def read_sweeps(sweeps: Sequence[str]) -> Grid:
    """The values of each key, from texts such as "perplexity=5,30"."""
    grid: Grid = {}
    for sweep in sweeps:
        key, _, text = sweep.partition("=")
        key = key.strip().removeprefix("method.")
        values = from_yaml(f"[{text}]", f"The sweep of {key}")
        if not values or not all(key.split(".")) or key == "name":
            raise ValueError(f"--sweep takes a method's argument and values, as in perplexity=5,30,100; got {sweep!r}.")
        if key in grid:
            raise ValueError(f"{key} is set twice. Give all its values in one --sweep.")
        grid[key] = values
    return grid


def require_takers(grid: Grid, known: set[str]) -> None:
    """Refuse a swept key that starts with none of the `known` arguments."""
    for key in sorted({key.partition(".")[0] for key in grid} - known):
        names = sorted(known)
        cure = "Use --seeds." if key in ("seed", "random_state") else advice_on(key, names) or suggestion(key, names)
        raise ValueError(f"None of the methods has an argument {key!r} to sweep. {cure}")


def combinations(grid: Grid, arguments: Sequence[str]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Each choice among the keys that a method has `arguments` for, and the same as its cells in a table."""
    keys = [key for key in grid if key.partition(".")[0] in arguments]
    for places in product(*(range(len(grid[key])) for key in keys)):
        chosen = dict(zip(keys, places, strict=True))
        cells = {key: _cells(grid[key])[chosen[key]] if key in chosen else "" for key in grid}
        yield {key: grid[key][place] for key, place in chosen.items()}, cells


def _cells(values: list[Any]) -> list[Any]:
    """Numbers stay numbers. A value that is given twice is two settings, and shows how large chance is."""
    cells = [x if type(x) in (int, float) else str(dict(x) if isinstance(x, Mapping) else x) for x in values]
    repeats = [cells[:place].count(cell) for place, cell in enumerate(cells)]
    return [f"{cell} ({count + 1})" if count else cell for cell, count in zip(cells, repeats, strict=True)]
