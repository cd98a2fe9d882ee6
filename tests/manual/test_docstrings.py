"""The examples in the docstrings of public names run as they stand, and every estimator has one."""

import doctest
import inspect
from importlib import import_module
from pathlib import Path

import pytest

import gpumaps

PACKAGES = [
    "gpumaps",
    *sorted(f"gpumaps.{path.parent.name}" for path in Path(gpumaps.__path__[0]).glob("*/__init__.py")),
]


def public_examples():
    """The doctests of each public class, with its methods, and function: once, however many packages export it."""
    found = {}
    for package in map(import_module, PACKAGES):
        for name in getattr(package, "__all__", ()):
            public = getattr(package, name)
            if inspect.isclass(public) or inspect.isroutine(public):
                tests = doctest.DocTestFinder().find(public, f"{public.__module__}.{name}", globs={})
                found |= {test.name: test for test in tests if test.examples}
    return found


EXAMPLES = public_examples()


@pytest.mark.parametrize("name", sorted(EXAMPLES))
def test_a_docstrings_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    results = doctest.DocTestRunner(verbose=False).run(EXAMPLES[name], out=report.append)
    assert not results.failed, "".join(report)


def test_every_estimator_has_an_example(make):
    kind = type(make())
    test = EXAMPLES.get(f"{kind.__module__}.{kind.__name__}")
    assert test, f"{kind.__name__}'s docstring has no example."
    run = [example.source for example in test.examples if not example.options.get(doctest.SKIP)]
    assert any(f"{kind.__name__}(" in source for source in run)
