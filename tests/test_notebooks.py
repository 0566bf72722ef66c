"""The notebooks run from top to bottom, and are saved with clean outputs."""

import json
import pathlib
import re
import sys

import nbclient
import nbformat
import pytest

FOLDER = pathlib.Path(__file__).parents[1] / "notebooks"
each_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem
)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def count_figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def text_on(stream, notebook):
    return "".join(output.text for output in outputs(notebook) if output.get("name") == stream)


@pytest.fixture
def kernel_name(tmp_path, monkeypatch):
    """A Jupyter kernel that is this interpreter, whatever the user has installed or configured."""
    folder = tmp_path / "kernels" / "under-test"
    folder.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": command, "display_name": folder.name, "language": "python"}
    (folder / "kernel.json").write_text(json.dumps(spec))
    for name in ("JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    # The suite's own backend would draw no figure into the notebook.
    monkeypatch.delenv("MPLBACKEND", raising=False)
    return folder.name


@each_notebook
@pytest.mark.slow
def test_a_notebook_runs_without_warnings(path, kernel_name, tmp_path):
    saved = nbformat.read(path, as_version=4)
    fresh = nbclient.execute(
        nbformat.read(path, as_version=4), cwd=str(tmp_path), kernel_name=kernel_name, timeout=600
    )
    assert "Warning" not in text_on("stderr", fresh)
    assert count_figures(fresh) == count_figures(saved)
    assert not re.search(r"\b(nan|inf)\b", text_on("stdout", fresh))


@each_notebook
def test_a_notebook_is_saved_executed_and_clean(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert count_figures(notebook) > 0
    assert all(output.output_type != "error" for output in outputs(notebook))
    assert text_on("stderr", notebook) == ""
    assert path.stat().st_size < 400_000
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    for link in re.findall(r"\]\(([\w./]+)\)", prose):
        assert (FOLDER / link).exists(), link
