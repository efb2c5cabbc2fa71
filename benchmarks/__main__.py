"""Run the benchmarks and print their tables: python -m benchmarks [--write] [name ...]"""

import argparse
import importlib
import os
import pathlib
import platform
import re

import jax

from benchmarks.harness import Table

NAMES = ["first_calls", "batch", "general_form", "gradients", "images", "iterative"]
NAMES += ["fixed", "low_rank", "tv", "projector", "photographs", "bounds", "relaxation"]
NAMES += ["scale", "rules", "mismatch", "promise", "sparse_batch", "learned", "nonlinear"]
NAMES += ["large", "coverage", "papers"]
DOCS = pathlib.Path(__file__).parents[1] / "docs"


def machine():
    device = jax.devices()[0]
    row = [f"{device.platform} ({device.device_kind})", os.cpu_count(), platform.machine()]
    row += [platform.python_version(), jax.__version__]
    return Table("machine", ["Device", "Cores", "Architecture", "Python", "JAX"], [row])


def write(table):
    """Replace what stands between the table's two markers in the docs."""
    marked = re.compile(rf"(<!-- table: {table.name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        text, found = marked.subn(lambda m: f"{m[1]}{table}\n{m[2]}", page.read_text("utf-8"))
        if found:
            page.write_text(text, "utf-8")
            return
    print(f"(no page has a place for the table {table.name})")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--write", action="store_true", help="also put the tables in the docs")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"no benchmark is called {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    jax.config.update("jax_enable_x64", True)

    def show(table):
        print(f"\n{table.name}\n\n{table}", flush=True)
        if options.write:
            write(table)

    show(machine())
    for name in options.names or NAMES:
        for table in importlib.import_module(f"benchmarks.{name}").run():
            show(table)


if __name__ == "__main__":
    main()
