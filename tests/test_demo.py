"""The demo, in JAX's default precision."""

import re
import runpy
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from statsmodels.datasets import sunspots

from bsjax import demo
from bsjax._sunspots import SUNSPOTS

pytestmark = pytest.mark.usefixtures("float32")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_the_bundled_sunspot_numbers_are_those_of_statsmodels():
    np.testing.assert_array_equal(SUNSPOTS, sunspots.load_pandas().data["SUNACTIVITY"])


def test_prints_the_solar_cycle_and_saves_the_figure(tmp_path, monkeypatch, capsys):
    settings = dict(jax.config.values)
    monkeypatch.setattr(sys, "argv", ["demo"])
    runpy.run_path(demo.__file__, run_name="__main__")
    text = capsys.readouterr().out
    assert 10.3 < float(re.search(r"period ([\d.]+)", text)[1]) < 11.5
    assert re.search(r"converged +yes", text) and "NOAA" in text
    assert plt.imread(tmp_path / "sunspots.png").std() > 0.05
    assert jax.config.values == settings


def test_output_names_another_path(tmp_path):
    demo._main(["--output", "other"])
    assert [path.name for path in tmp_path.iterdir()] == ["other.png"]


def test_prints_without_matplotlib(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    demo._main([])
    text = capsys.readouterr().out
    assert "period" in text and "bsjax[plot]" in text
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("path", ["missing/figure.png", "."])
def test_refuses_a_bad_path_before_fitting(path, capsys):
    with pytest.raises(SystemExit):
        demo._main(["--output", path])
    output = capsys.readouterr()
    assert "folder that exists" in output.err and not output.out
