"""The manual's examples run, and its lists and links are whole."""

import pathlib
import re

import jax
import pytest

import bsjax
import bsjax.plot

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run_in_a_default_jax(page, tmp_path, monkeypatch, float32):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    with jax.numpy_rank_promotion("allow"):
        for example in examples(page):
            for name in re.findall(r"^(?:import|from) (gpjax|numpyro|tinygp)", example, re.M):
                pytest.importorskip(name)
            exec(compile(example, page.name, "exec"), namespace)
    assert "bsjax" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text()
    names = [*bsjax.__all__, *bsjax.plot.__all__, *bsjax.interop.__all__]
    kernels = (
        bsjax.MultivariateKernel,
        bsjax.HierarchicalKernel,
        bsjax.PeakKernel,
        bsjax.RadialKernel,
    )
    for kind in (bsjax.Fit, bsjax.GaussianProcess, bsjax.Conditional, *kernels):
        names += [name for name in [*dir(kind), *kind.__dataclass_fields__] if name[0] != "_"]
    assert [name for name in names if not re.search(rf"`(\w+\.)*{name}\b", reference)] == []
