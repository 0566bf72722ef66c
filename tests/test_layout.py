"""The package's import layers, and the uniqueness of its class and constant names."""

import ast
import collections
import pathlib
import re

import pytest

PACKAGE = pathlib.Path(__file__).parent.parent / "bsjax"
LAYERS = [
    "_linalg",
    "_arguments",
    "_devices",
    "_limits",
    "_splines",
    "_data",
    "_kernels",
    "_likelihoods",
    "_process",
    "plot",
    "_results",
    "_automatic",
    "_fitting",
    "_saving",
]
FRONT_ENDS = ["interop", "demo", "gpu_check", "__init__"]
MODULES = sorted(PACKAGE.rglob("*.py"))


def level(name):
    if name in FRONT_ENDS:
        return len(LAYERS)
    return LAYERS.index(name) if name in LAYERS else -1


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_module_imports_a_higher_layer():
    upward = {
        (path.relative_to(PACKAGE).as_posix(), name)
        for path in MODULES
        for name in imports(path)
        if name.startswith("bsjax.")
        and level(name.split(".")[1]) > level(path.relative_to(PACKAGE).with_suffix("").parts[0])
    }
    assert not upward


def test_only_fit_imports_the_automatic_model():
    importers = {
        path.relative_to(PACKAGE).as_posix()
        for path in MODULES
        if "_automatic" not in path.parts
        and any(name.startswith("bsjax._automatic.") for name in imports(path))
    }
    assert importers == {"_fitting/fit.py"}


def definitions():
    """Each class's and each constant's name without its underscore, with what it stands for."""
    for path in MODULES:
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ClassDef):
                yield node.name.lstrip("_"), path
            elif isinstance(node, ast.Assign):
                names = (
                    target.id
                    for target in ast.walk(node.targets[0])
                    if isinstance(target, ast.Name)
                )
                for name in filter(str.isupper, names):
                    yield name.lstrip("_"), ast.unparse(node.value)


def test_no_class_or_constant_has_two_meanings():
    meanings = collections.defaultdict(set)
    for name, meaning in definitions():
        meanings[name].add(meaning)
    assert {name for name, distinct in meanings.items() if len(distinct) > 1} == set()


def test_few_places_outside_linalg_ask_which_array_library_they_have():
    asks = re.compile(r"isinstance\(.*(np\.ndarray|jax\.Array)|\bis (not )?j?np\b")
    branches = []
    for path in (path for path in MODULES if "_linalg" not in path.parts):
        lines = path.read_text().splitlines()
        branches += [lines[i - 1] + line for i, line in enumerate(lines) if asks.search(line)]
    assert 0 < len(branches) <= 12
    assert [
        branch for branch in branches if "# " not in branch
    ] == []  # each branch needs a comment


@pytest.mark.parametrize("library", ["jax", "equinox", "optax"])
def test_only_public_interfaces_are_imported(library):
    paths = [name.split(".") for path in MODULES for name in imports(path)]
    used = [parts[1:] for parts in paths if parts[0] == library]
    assert used
    assert [p for p in used if any(part.startswith("_") or part == "internal" for part in p)] == []
