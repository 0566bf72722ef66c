"""Every public function and class has an example in its docstring, and each example runs."""

import doctest
import importlib
import inspect
import pathlib

import jax
import numpy as np
import pytest

import bsjax
import bsjax.plot

ROOT = pathlib.Path(__file__).parents[1]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "bsjax").rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODULES)
def test_the_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        module = importlib.import_module(name)
    except ImportError as missing_extra:
        pytest.skip(str(missing_extra))
    names = {"bsjax": bsjax, "jax": jax, "jnp": jax.numpy, "np": np}
    with jax.numpy_rank_promotion("allow"):
        results = doctest.testmod(module, globs=names)
    assert results.failed == 0
    assert results.attempted == inspect.getsource(module).count(">>> ")


@pytest.mark.parametrize("module", [bsjax, bsjax.plot], ids=lambda module: module.__name__)
def test_every_public_callable_has_an_example(module):
    public = {name: getattr(module, name) for name in module.__all__}
    for owner, kind in list(public.items()):
        members = inspect.getmembers(kind, inspect.isfunction) if inspect.isclass(kind) else ()
        public |= {f"{owner}.{name}": method for name, method in members if name[0] != "_"}
    callables = {name: value for name, value in public.items() if callable(value)}
    assert [name for name, value in callables.items() if ">>>" not in inspect.getdoc(value)] == []
