"""The README, the manual and the docstrings do what they say."""

import ast
import graphlib
import os
import pathlib
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
GUIDE = ROOT / "docs/guide.md"
UNOPTIMIZED = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}


def examples(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


def name(path):
    return path.name


def links(page):
    """The (file, anchor) of each relative link and picture."""
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
    found = re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", prose)
    return [((page.parent / (target or page.name)).resolve(), anchor) for target, anchor in found]


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p) and p != GUIDE], ids=name)
def test_the_examples_of_a_page_run_without_a_warning(page, tmp_path):
    command = [sys.executable, ROOT / "docs/draw.py", page, "--into", tmp_path]
    subprocess.run(command, cwd=tmp_path, env=os.environ | UNOPTIMIZED, check=True)


@pytest.mark.slow
def test_the_calls_of_the_guide_are_accepted():
    """They stand for the reader's data and touch every route, so they are traced, not compiled."""
    shapes = {"A": (30, 20), "b": (30,), "rows": (5, 30), "target": (20,), "times": (30,)}
    shapes |= {"decay": (30,), "spectrum": (30,), "line_shape": (5,), "photograph": (40, 40)}
    shapes |= {"psf": (5, 5), "angles": (18,), "sinogram": (18, 363)}
    # A picture needs values. Other pages draw the same ones.
    code = re.sub(r"^jaxreg\.plot\.\w+", "", examples(GUIDE), flags=re.M)
    data = {name: jax.ShapeDtypeStruct(shape, jnp.float64) for name, shape in shapes.items()}
    with jax.numpy_rank_promotion("allow"):
        jax.eval_shape(lambda data: exec(code, data), data)


@pytest.mark.slow
def test_the_examples_in_the_docstrings():
    command = [sys.executable, "-m", "pytest", "-q", "--doctest-modules", "jaxreg"]
    subprocess.run(command, cwd=ROOT, env=os.environ | UNOPTIMIZED, check=True)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    ("pattern", "pages"),
    [("docs/*.md", "README.md"), ("notebooks/*.ipynb", "docs/gallery.md"), ("docs/*/*.png", "")],
)
def test_nothing_is_out_of_reach(pattern, pages):
    linked = {target for page in ([ROOT / pages] if pages else PAGES) for target, _ in links(page)}
    missing = {path.resolve() for path in ROOT.glob(pattern)} - linked
    assert not missing, "Link or delete these. python docs/draw.py docs/gallery.md adds notebooks."


def test_each_table_of_the_benchmarks_has_one_place_and_is_filled():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    code = "".join(path.read_text("utf-8") for path in ROOT.glob("benchmarks/**/*.py"))
    places = re.findall(r"<!-- table: (\S+) -->\n(?:\|.*\n)+<!-- end -->", manual)
    assert len(set(places)) == len(places) == manual.count("<!-- table: ")
    assert set(re.findall(r'Table\(\s*"([\w-]+)"', code)) <= set(places)
    assert all(f'"{place}"' in code for place in places)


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
