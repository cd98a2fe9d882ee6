"""All that is made from the results: the manual's tables and chart, and the README's headline.

A page marks each such part with `<!-- measured: NAME -->` before it and `<!-- end -->` after it.
"""

import re
from collections.abc import Callable, Sequence
from html import escape
from itertools import groupby
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
PAGES = (ROOT / "docs/benchmarks.md", ROOT / "README.md")
CHART = ROOT / "docs/pictures/speed.svg"
PART = re.compile(r"(<!-- measured: (\w+) -->\n).*?(<!-- end -->)", flags=re.S)


def _rounded(number: float) -> str:
    """Two digits are as many as a time on a shared machine deserves."""
    return f"{number:.0f}" if number >= 9.95 else f"{number:#.2g}"


def _seconds(seconds: float) -> str:
    return f"{_rounded(seconds)} s"


def _score(score: float) -> str:
    return f"{score:.3f}"


_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "name": ("", str),
    "rows": ("rows", "{:,}".format),
    "seconds": ("time", _seconds),
    "ratio": ("ratio", _rounded),
    "peak": ("memory", "{:.1f} GB".format),
    "first_seconds": ("first process", _seconds),
    "later_seconds": ("later ones", _seconds),
    "placing_seconds": ("`transform`", _seconds),
    "scoring_seconds": ("`evaluate`", _seconds),
    "writing_seconds": ("`report`", _seconds),
    "megabytes": ("file", "{:.0f} MB".format),
    "opening_seconds": ("opening it", _seconds),
    "lasso_seconds": ("a lasso", _seconds),
    "move": ("move", "{:.1%}".format),
    "auroc": ("AUROC", _score),
    "flagged": ("false alarms", "{:.1%}".format),
    "rand_index": ("clusters", _score),
    "flipped": ("wrong labels", _score),
    "copies": ("copies found", "{:.0%}".format),
    "alarms": ("samples with p < 0.05", "{:.0%}".format),
}


def _markdown(headings: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    head, *body = ("| " + " | ".join(cells) + " |" for cells in (headings, *lines))
    return "\n".join([head, "|---" * len(headings) + "|", *body])


def table(rows: Sequence[dict[str, Any]]) -> str:
    """A suite's rows, under the titles of their groups. A key that has no column of its own is a score."""
    columns = {key: _COLUMNS.get(key, (key, _score)) for row in rows for key in row if key != "group"}
    lines = []
    for title, members in groupby(rows, lambda row: row.get("group")):
        if title:
            lines.append([f"**{title}**"])
        lines += [[show(row[key]) if key in row else "" for key, (_, show) in columns.items()] for row in members]
    return _markdown([heading for heading, _ in columns.values()], lines)


def _duels(results: dict[str, Any]) -> list[tuple[str, dict[str, Any], dict[str, Any]]]:
    """The method, our row and a peer's row, for each peer of UMAP and t-SNE at each width."""
    duels = []
    for title, members in groupby(results["suites"]["peers"], lambda row: row["group"]):
        own, *others = members
        if (method := title.split(",")[0]) in ("UMAP", "t-SNE"):
            duels += [(method, own, other) for other in others if not other["name"].startswith("gpumaps")]
    return duels


def headline(results: dict[str, Any]) -> str:
    """For each method, the range over the widths of our time and of each peer's ratio."""

    def span(numbers: list[float]) -> str:
        return " to ".join(dict.fromkeys(map(_rounded, (min(numbers), max(numbers)))))

    lines = []
    for method, duels in groupby(_duels(results), lambda duel: duel[0]):
        times, ratios = [], {}
        for _, own, other in duels:
            times.append(own["seconds"])
            ratios.setdefault(other["name"], []).append(other["ratio"])
        lines.append([method, f"{span(times)} s", "; ".join(f"{span(r)} × {name}" for name, r in ratios.items())])
    return _markdown(["", "a fit takes", "times as fast as"], lines)


def chart(results: dict[str, Any]) -> str:
    """A bar for each peer's ratio. It is plain text, so that a test can compare it whatever is installed."""
    duels, left, room, pitch = _duels(results), 310, 270, 26
    unit, bottom = room / max(other["ratio"] for *_, other in duels), 40 + pitch * len(duels)
    marks = []
    for place, (method, own, other) in enumerate(duels):
        top, width, colour = 38 + pitch * place, unit * other["ratio"], "#3f90da" if method == "UMAP" else "#ffa90e"
        name = escape(f"{other['group']}: {other['name']}")
        figures = f"{_rounded(other['ratio'])} × ({_seconds(other['seconds'])} against {_seconds(own['seconds'])})"
        marks += [
            f'<text x="{left - 8}" y="{top + 14}" text-anchor="end">{name}</text>',
            f'<rect x="{left}" y="{top}" width="{width:.1f}" height="19" fill="{colour}"/>',
            f'<text x="{left + max(width, unit) + 6:.1f}" y="{top + 14}">{figures}</text>',
        ]
    title = f"How many times as long each peer takes as gpumaps, on {results['stamp']['cores']} CPU cores"
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="780" viewBox="0 0 780 {bottom + 20}"',
            '  font-family="sans-serif" font-size="13" fill="#222">',
            '<rect width="100%" height="100%" fill="white"/>',
            f'<text x="390" y="22" text-anchor="middle" font-size="15">{title}</text>',
            *marks,
            f'<path d="M{left + unit:.1f} 34V{bottom}" stroke="#222"/>',
            f'<text x="{left + unit:.1f}" y="{bottom + 13}" text-anchor="middle">gpumaps</text>',
            "</svg>\n",
        ]
    )


def stamp(results: dict[str, Any]) -> str:
    text = (
        "All figures are of gpumaps {version} at commit `{commit}`, with torch {torch}. They were measured on {date},"
    )
    return (text + "\non {cores} cores of an {cpu}.").format(**results["stamp"], date=results["date"])


def made_from(results: dict[str, Any]) -> dict[Path, str]:
    """What each file should hold."""
    parts = {name: table(rows) for name, rows in results["suites"].items()}
    parts |= {"stamp": stamp(results), "headline": headline(results)}

    def fill(part: re.Match[str]) -> str:
        return f"{part[1]}\n{parts[part[2]]}\n\n{part[3]}"

    return {page: PART.sub(fill, page.read_text("utf-8")) for page in PAGES} | {CHART: chart(results)}
