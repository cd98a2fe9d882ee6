"""What programs may rely on. Add to public_names.json with the name; never take from it."""

import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import pytest

PROMISED = json.loads(Path(__file__).with_name("public_names.json").read_text())


def arguments_of(thing):
    return list(inspect.signature(thing).parameters)


@pytest.mark.parametrize("package", PROMISED)
def test_public_names_and_arguments_are_the_promised_ones(package):
    module = import_module(package)
    assert set(module.__all__) == set(PROMISED[package])
    for name, arguments in PROMISED[package].items():
        if arguments is not None:
            assert arguments_of(getattr(module, name)) == arguments.split(), name


def test_an_estimators_docstring_has_each_argument_once(make):
    kind = type(make())
    section = kind.__doc__.split("Parameters\n----------\n")[1].split("\n\nAttributes")[0]
    named = [name for names in re.findall(r"^(\w[\w, ]*) :", section, re.MULTILINE) for name in names.split(", ")]
    assert sorted(named) == sorted(arguments_of(kind))
