"""The README, the manual, the docstrings and the notebooks do what they say."""

import ast
import graphlib
import os
import pathlib
import re
import runpy
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
UNOPTIMIZED = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}


def examples(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


def name(path):
    return path.name


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=name)
def test_the_examples_of_a_page_run_without_a_warning(page, tmp_path):
    strict = (
        "import warnings, jaxreg; warnings.simplefilter('error', jaxreg.RegularizationWarning)\n"
    )
    (tmp_path / "page.py").write_text(strict + examples(page), "utf-8")
    subprocess.run([sys.executable, "page.py"], cwd=tmp_path, check=True)


@pytest.mark.slow
def test_the_examples_in_the_docstrings():
    command = [sys.executable, "-m", "pytest", "-q", "--doctest-modules", "jaxreg"]
    subprocess.run(command, cwd=ROOT, env=os.environ | UNOPTIMIZED, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=name)
def test_a_notebook_runs_and_draws(notebook, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND", raising=False)
    document = nbformat.read(notebook, as_version=4)
    nbclient.NotebookClient(
        document, timeout=300, resources={"metadata": {"path": tmp_path}}
    ).execute()
    outputs = [output for cell in document.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_api_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs/build_api.py"))["page"]()
    assert built == (ROOT / "docs/api.md").read_text("utf-8"), "Run python docs/build_api.py"


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text("utf-8")
    assert "-->\n<!-- end -->" not in text
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text, flags=re.S)
    for target, anchor in re.findall(r"\]\(([^)#:]+)#?([^)]*)\)", prose):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def imports():
    """For each module, the (module, name) pairs that it imports from the package."""
    found = {}
    for path in ROOT.glob("jaxreg/**/*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        found[".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")] = [
            (node.module, alias.name)
            for node in nodes
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jaxreg"
            for alias in node.names
        ]
    return found


def test_imports_run_one_way():
    layers = (ROOT / "docs/architecture.md").read_text("utf-8").split("## Layers")[1].split("##")[0]
    rows = [
        re.findall(r"`(\w+)`", line.split("|")[1]) for line in layers.splitlines() if "| `" in line
    ]
    depth = {module: i for i, row in enumerate(rows) for module in row}
    found, graph = imports(), {}
    del found["jaxreg"]
    for module, pairs in found.items():
        package = module.split(".")[1]
        graph[module] = {f"{m}.{name}" if f"{m}.{name}" in found else m for m, name in pairs}
        for source, name in pairs:
            other, *rest = f"{source}.{name}".split(".")[1:]
            assert depth[other] >= depth[package], f"{module} imports {source}"
            private = [part for part in rest if part.startswith("_")]
            assert other == package or not private, f"{module} imports {private} from {other}"
    graphlib.TopologicalSorter(graph).prepare()  # raises on a circle
