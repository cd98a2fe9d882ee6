"""The manual's examples run as printed, its links lead somewhere, and every config loads."""

import re
import shlex
import sys
from importlib import import_module
from pathlib import Path

import matplotlib
import pytest
import yaml

import gpumaps
from gpumaps.cli import main
from gpumaps.config import load_config, make_config
from gpumaps.config.method import build_estimator

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(DOCS.glob("*.md")), *sorted(DOCS.glob("[!_]*/*.md"))]
# .ci/run has done these by the time that it gets here.
SETTING_UP = ("pip", "scripts/", ".ci/")


def examples(page):
    """Each block's language and code, but for those under a comment that says what more they need."""
    blocks = re.findall(r"^(<!-- needs: [^\n]*\n)?```(python|sh|yaml)\n(.*?)^```", page.read_text(), flags=re.M | re.S)
    return [(language, code) for needs, language, code in blocks if not needs]


def named(page):
    return str(page.relative_to(ROOT))


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=named)
def test_a_pages_examples_run_in_order_in_an_empty_folder(page, tmp_path, monkeypatch, hurried, roughly_judged):
    if any("explain(" in code for _, code in examples(page)):
        monkeypatch.setattr(gpumaps.Recipe, "steps", lambda self, default: 60)  # Enough for it to find groups.
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    names = {"__name__": "example"}
    for language, code in examples(page):
        if file := re.match(r"# (\S+\.(yaml|py))\n", code):
            Path(file[1]).write_text(code)
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "yaml":
            build_estimator(make_config({"output": "out"} | yaml.safe_load(code)), trust_code=True)
        else:
            for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
                assert program.startswith(SETTING_UP) or (program == "gpumaps" and main(arguments) == 0), arguments


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_links(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)
    for target in re.findall(r"\]\((?!http)([^)]+)\)", prose):
        file, _, anchor = target.partition("#")
        linked = page.parent / file if file else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), flags=re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], target


def test_the_source_names_only_pages_that_exist():
    source = "".join(path.read_text() for path in (ROOT / "gpumaps").rglob("*.py"))
    assert [page for page in re.findall(r"docs/[\w/-]+\.md", source) if not (ROOT / page).exists()] == []


def test_the_reference_has_every_public_name():
    def find(name):
        package, _, last = name.rpartition(".")
        return getattr(import_module(package), last)

    listed = [find(name) for name in re.findall(r"^   (gpumaps\S+)$", (DOCS / "reference/python.md").read_text(), re.M)]
    packages = [
        gpumaps,
        *(getattr(gpumaps, name) for name in gpumaps._PACKAGES if name not in ("methods", "integrations")),
    ]
    assert [name for package in packages for name in package.__all__ if getattr(package, name) not in listed] == []


def test_every_picture_is_shown_and_they_stay_small():
    text, pictures = "".join(page.read_text() for page in PAGES), list((DOCS / "pictures").iterdir())
    assert [picture.name for picture in pictures if f"pictures/{picture.name})" not in text] == []
    assert sum(picture.stat().st_size for picture in pictures) < 5e6


def test_the_citation_has_the_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == gpumaps.__version__


def test_every_config_loads_and_every_method_has_one(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    built = {type(build_estimator(load_config(path), trust_code=True)).__name__ for path in ROOT.glob("configs/*.yaml")}
    assert built == {name for name in gpumaps.__all__ if name.lower() in gpumaps.methods.core.registry.METHODS}
