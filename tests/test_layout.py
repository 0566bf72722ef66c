"""Imports point only down the layers, and reach no private part of JAX or Equinox."""

import ast
import pathlib

import pytest

PACKAGE = pathlib.Path(__file__).parent.parent / "bsjax"
LAYERS = ["_linalg", "_splines", "_data", "_kernels", "_inference", "plot", "_fitting", "_saving"]
FRONT_ENDS = ["interop", "demo", "__init__"]
MODULES = sorted(PACKAGE.rglob("*.py"))


def height(name):
    if name in FRONT_ENDS:
        return len(LAYERS)
    return LAYERS.index(name) if name in LAYERS else -1


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    upward = {
        (path.relative_to(PACKAGE).as_posix(), name)
        for path in MODULES
        for name in imports(path)
        if name.startswith("bsjax.")
        and height(name.split(".")[1]) > height(path.relative_to(PACKAGE).with_suffix("").parts[0])
    }
    assert not upward


def test_a_fits_stages_import_only_earlier_ones():
    stages = ["objective", "model", "optimise", "result"]
    later = {
        (path.name, name)
        for number, stage in enumerate(stages, 1)
        for path in (PACKAGE / "_fitting" / stage).glob("*.py")
        for name in imports(path)
        if name.startswith(tuple(f"bsjax._fitting.{own}." for own in stages[number:]))
    }
    assert not later


@pytest.mark.parametrize("library", ["jax", "equinox", "optax"])
def test_only_public_interfaces_are_imported(library):
    paths = [name.split(".") for path in MODULES for name in imports(path)]
    used = [parts[1:] for parts in paths if parts[0] == library]
    assert used
    assert [p for p in used if any(part.startswith("_") or part == "internal" for part in p)] == []
