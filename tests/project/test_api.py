"""The public API, which every later release must keep."""

import ast
import inspect
import subprocess
import sys
import textwrap
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pytest

import dolfinx_ddpgd as dd

# Users get these from calls, and never construct them.
RETURNED = ("Components", "Model", "Objective", "Region", "Solution")


def signature(function):
    found = inspect.signature(function)
    plain = [
        each.replace(annotation=each.empty)
        for each in found.parameters.values()
        if each.name != "self"
    ]
    return str(found.replace(parameters=plain, return_annotation=found.empty))


def public_items():
    """Each public name, its object, and how it is called."""
    for name in dd.__all__:
        item = getattr(dd, name)
        if inspect.isclass(item) and issubclass(item, Exception):
            yield name, item, f" is a {' and '.join(base.__name__ for base in item.__bases__)}"
            continue
        yield name, item, "" if name in RETURNED else signature(item)
        for base in item.__mro__ if inspect.isclass(item) and item is not dd.Parameter else ():
            for key, member in vars(base).items():
                if key.startswith("_") and key != "__call__":
                    continue
                if isinstance(member, property | cached_property):
                    yield f"{name}.{key}", member, ""
                elif callable(getattr(item, key)):
                    yield f"{name}.{key}", getattr(item, key), signature(getattr(item, key))


def written_docstring(item):
    """The docstring in an object's own source: neither inherited nor made up by ``dataclass``."""
    if isinstance(item, property):
        item = item.fget
    elif isinstance(item, cached_property):
        item = item.func
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(item))).body
    return ast.get_docstring(definition)


def test_the_names_and_signatures_are_those_released():
    released = (Path(__file__).parents[1] / "public_api.txt").read_text().splitlines()
    assert sorted(name + call for name, _, call in public_items()) == released


def test_everything_public_has_a_docstring():
    assert [name for name, item, _ in public_items() if not written_docstring(item)] == []


def test_generated_and_inherited_docstrings_do_not_count():
    class Parent:
        """Written."""

        def method(self):
            """Written."""

        @property
        def value(self):
            """Written."""

    class Child(Parent):
        def method(self):
            pass

        @property
        def value(self):
            pass

    @dataclass
    class Record:
        number: int

    assert Record.__doc__ and inspect.getdoc(Child)
    for item in (Parent, Parent.method, Parent.value):
        assert written_docstring(item) == "Written."
    for item in (Child, Child.method, Child.value, Record):
        assert written_docstring(item) is None


@pytest.mark.slow
def test_any_name_can_be_the_first_that_is_used():
    for name in {getattr(dd, name).__module__: name for name in dd.__all__}.values():
        command = [sys.executable, "-c", f"from dolfinx_ddpgd import {name}"]
        assert subprocess.run(command, capture_output=True, text=True).stderr == ""
