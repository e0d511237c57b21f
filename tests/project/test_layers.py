"""Imports point downwards through the layers of docs/architecture.md."""

import ast
import graphlib
import sys

import pytest
from sources import MODULES, is_public

CORE = [
    "_jax",
    "_checks",
    "_linalg",
    "_user_functions",
    "_aap",
    "_methods",
    "_solve",
    "_adjoint",
    "_roots",
    "_mixer",
    "_former_paths",
]
# A call gives its result a derivative, whose linear solve runs the loop below it.
CALLS = {
    "jaxaap._solve.request": "_adjoint",
    "jaxaap._solve.task": "_adjoint",
    "jaxaap._solve.solve": "_roots",
}
DEPENDENCIES = {"jax", "jaxaap", "numpy", "optax", *sys.stdlib_module_names}


def imports(name):
    """Return the dotted name of everything that the module imports."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[name])):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{name} has a relative import"
            found |= {f"{node.module}.{alias.name}" for alias in node.names}
    return found


def own_imports(name):
    return {target for target in imports(name) if target.split(".")[0] == "jaxaap"}


def part(name):
    """Return the folder or file just below the package."""
    return [*name.split("."), ""][1]


IN_CORE = [name for name in MODULES if part(name) in CORE]
ON_TOP = [name for name in MODULES if part(name) not in ("", *CORE)]


def test_core_imports_only_its_own_layer_and_those_below():
    upwards = [
        (name, target)
        for name in IN_CORE
        for target in own_imports(name)
        if part(target) not in CORE[: CORE.index(CALLS.get(name, part(name))) + 1]
    ]
    assert IN_CORE
    assert not upwards


def test_core_imports_no_optional_dependency():
    packages = {target.split(".")[0] for name in IN_CORE for target in imports(name)}
    assert packages <= DEPENDENCIES


def test_top_layer_uses_the_public_api_and_the_lowest_layers_only():
    lowest = ("_checks", "_jax", "_linalg", "_user_functions")
    private = [
        (name, target)
        for name in ON_TOP
        for target in own_imports(name)
        if not is_public(target)
        and part(target) not in (part(name), *lowest)
        and (part(name), part(target)) != ("__main__", "_demo")
    ]
    assert ON_TOP
    assert not private


def test_nothing_private_is_imported_from_another_library():
    foreign = {t for name in MODULES for t in imports(name) - own_imports(name)}
    assert not [target for target in foreign if not is_public(target)]


def test_imports_have_no_cycle():
    def module_of(target):
        return target if target in MODULES else target.rpartition(".")[0]

    graph = {name: set(map(module_of, own_imports(name))) - {name} for name in MODULES}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))
