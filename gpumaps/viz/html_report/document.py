"""The page's template, styles, scripts and data as one HTML document."""

import json
from importlib import resources
from string import Template
from typing import Any

from gpumaps.viz.html_report.packing import as_base64

_ASSETS = resources.files("gpumaps.viz.html_report") / "assets"


def render(content: dict[str, Any]) -> str:
    """The document that shows `content`."""
    # Users' text enters the page only here. With no "<" left in it, it cannot end its script element.
    data = json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    # An import map holds the modules themselves, so the browser links them and nothing has to be bundled.
    modules = {f"report/{file.name}": _address(file.name) for file in _ASSETS.iterdir() if file.name.endswith(".js")}
    imports = json.dumps({"imports": modules}, sort_keys=True)
    return Template(_read("report.html")).substitute(style=_read("report.css"), data=data, modules=imports)


def _read(name: str) -> str:
    return (_ASSETS / name).read_text(encoding="utf-8")


def _address(name: str) -> str:
    """A module as a data address. That has no folder to start from, so it imports the others by their names."""
    source = _read(name).replace(' from "./', ' from "report/') + f"//# sourceURL=report/{name}\n"
    return f"data:text/javascript;base64,{as_base64(source.encode())}"
