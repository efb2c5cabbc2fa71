"""The notebooks run, and hold tidy outputs. `python notebooks/run.py` rewrites those."""

import json
import pathlib
import re
import runpy

import pytest

FOLDER = pathlib.Path(__file__).parents[1] / "notebooks"
each_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.name
)


def code_cells(notebook):
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


def check_outputs(notebook):
    """It draws, and it warns in the cells that are tagged "warns" and in no others."""
    cells = code_cells(notebook)
    assert any("image/png" in out.get("data", {}) for cell in cells for out in cell["outputs"])
    for cell in cells:
        printed = "".join("".join(out.get("text", "")) for out in cell["outputs"])
        expected = "warns" in cell["metadata"].get("tags", [])
        assert ("RegularizationWarning" in printed) == expected, f"{cell['id']}: {printed}"


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs_in_a_fresh_kernel(path):
    executed = runpy.run_path(str(FOLDER / "run.py"))["executed"]
    # Compiling is most of the time. The kernel inherits conftest's XLA_FLAGS, but not its settings.
    check_outputs(executed(path, JAX_DISABLE_MOST_OPTIMIZATIONS="1"))


@each_notebook
def test_a_notebook_holds_the_tidy_outputs_of_one_run(path):
    notebook = json.loads(path.read_text("utf-8"))
    cells = code_cells(notebook)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    check_outputs(notebook)
    for output in (output for cell in cells for output in cell["outputs"]):
        assert output["output_type"] in ("stream", "display_data"), "an error, or a stray repr"
        assert not re.search(r"\r|\.py:\d", "".join(output.get("text", ""))), "a bar, or a path"
    assert path.stat().st_size < 200_000


@each_notebook
def test_a_notebooks_links_lead_somewhere(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    prose = "".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
    for target in re.findall(r"\]\(([^)#:]+)[#)]", prose):
        assert (FOLDER / target).exists()
