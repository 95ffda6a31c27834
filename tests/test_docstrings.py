"""Every public docstring gives parameters, result, errors and an example, and the examples run."""

import dataclasses
import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest
from support import require

import lowrank_riccati as lr
from lowrank_riccati.analysis.gradient import Gradient
from lowrank_riccati.backends.selection import BACKENDS
from lowrank_riccati.control.trajectory import Trajectory
from lowrank_riccati.solvers.options import LINEAR_METHODS, RICCATI_METHODS, STRATEGIES, Keywords

HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
#: What the examples of a module need beyond the library.
NEEDS = {
    "lowrank_riccati.plot.solves": "matplotlib",
    "lowrank_riccati.plot.reductions": "matplotlib",
    "lowrank_riccati.plot.transients": "matplotlib",
    "lowrank_riccati.interop.state_space": "control",
    "lowrank_riccati.interop.pymor_models": "pymor",
}


def public_callables():
    """All functions and classes with their methods, but for the protocols that users implement."""
    modules = [lr, lr.dense, lr.compat, lr.gallery, lr.interop, lr.io, lr.plot]
    members = [getattr(module, name) for module in modules for name in module.__all__]
    members = [each for each in members if callable(each) and each not in (lr.Backend, lr.Factorization)]
    members += [Gradient, Trajectory]
    methods = [
        method
        for owner in filter(inspect.isclass, members)
        for name, method in inspect.getmembers(owner, inspect.isroutine)
        if name[0] != "_" and callable(method) and "lowrank_riccati" in str(getattr(method, "__module__", ""))
    ]
    return list(dict.fromkeys(members + methods))


def sections(member):
    _, *parts = HEADING.split(inspect.cleandoc(member.__doc__))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(section):
    """The names of the entries that have a description below them."""
    heads = re.findall(r"^(\S.*?)(?: : .*)?\n {4}\S", section, re.MULTILINE)
    return {name.lstrip("*") for head in heads for name in head.split(", ")}


def parameters(member):
    if dataclasses.is_dataclass(member):
        return {field.name for field in dataclasses.fields(member) if field.name[0] != "_"}
    if inspect.isclass(member):
        return set(vars(member("an exception's message")))
    return set(inspect.signature(member).parameters) - {"self"}


@pytest.mark.parametrize("member", public_callables(), ids=lambda each: f"{each.__module__}.{each.__name__}")
def test_a_public_docstring_is_complete(member):
    found = sections(member)
    entries = described(found.get("Parameters", "") + found.get("Attributes", ""))
    if member is lr.lyapunov:
        entries.add("options")  # Spelled out, which the next test checks.
    assert entries == parameters(member)
    if not inspect.isclass(member):
        assert ("Returns" in found) == (inspect.signature(member).return_annotation is not None)
        assert not entries or described(found.get("Raises", ""))
    examples = doctest.DocTestParser().get_examples(found.get("Examples", ""))
    assert examples
    is_skipped = any(example.options.get(doctest.SKIP) for example in examples)
    assert is_skipped == (member is lr.fetch), "only an example that needs the network may be skipped"


def test_the_shared_options_are_described_with_all_their_choices():
    options = sections(lr.lyapunov)["Other Parameters"]
    assert described(options) == set(Keywords.__annotations__)
    assert set(re.findall(r'"(\w+)"', options)) == {*LINEAR_METHODS, *STRATEGIES, *BACKENDS}
    assert set(re.findall(r'"(\w+)"', sections(lr.care)["Parameters"])) == set(RICCATI_METHODS)


def modules_with_examples():
    package = Path(lr.__file__).parent
    files = [file for file in sorted(package.rglob("*.py")) if b">>> " in file.read_bytes()]
    return [".".join(file.relative_to(package.parent).with_suffix("").parts) for file in files]


@pytest.mark.parametrize("name", modules_with_examples())
def test_examples_run(name):
    if name in NEEDS:
        require(NEEDS[name])
    result = doctest.testmod(importlib.import_module(name))
    assert result.failed == 0 < result.attempted
