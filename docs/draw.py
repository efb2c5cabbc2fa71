"""Redraw the manual's pictures: python docs/draw.py [page.md ...]

A page's Python blocks run in order, and a picture that directly follows a block is the figure that
it leaves. The gallery is drawn from the outputs that the notebooks hold.
"""

import argparse
import base64
import io
import json
import pathlib
import re
import subprocess
import sys
import warnings

import matplotlib
import matplotlib.pyplot as plt
from PIL import Image, ImageOps

DOCS = pathlib.Path(__file__).resolve().parent
GALLERY = DOCS / "gallery.md"
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^]]*\]\([\w/]*?(\w+\.png)\))?", re.M | re.S)
WIDTH, THUMBNAIL = 1200, (480, 240)


def save(picture, path):
    """A small palette makes the file a quarter of the size, and hardly shows."""
    picture = picture.convert("RGB")
    is_grey = picture.convert("L").convert("RGB").tobytes() == picture.tobytes()
    small = picture.quantize(32 if is_grey else 160, Image.Quantize.MAXCOVERAGE, kmeans=1)
    small.putpalette([255 if level > 247 else level for level in small.getpalette()])  # pure white
    small.save(path, optimize=True)


def run(page, folder):
    import jaxreg

    warnings.simplefilter("error", jaxreg.RegularizationWarning)
    matplotlib.use("Agg")
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        lines_above = "\n" * text.count("\n", 0, block.start(1))  # for a traceback's line numbers
        exec(compile(lines_above + block[1], page, "exec"), names)
        if block[2]:
            figure, png = plt.figure(plt.get_fignums()[-1]), io.BytesIO()
            figure.savefig(png, dpi=min(100, WIDTH / figure.get_figwidth()), bbox_inches="tight")
            save(Image.open(png), folder / block[2])
        plt.close("all")


def thumbnail(cells):
    """The last picture of the cell that is tagged "thumbnail", or else of the notebook."""
    tagged = [cell for cell in cells if "thumbnail" in cell["metadata"].get("tags", [])]
    outputs = [out.get("data", {}) for cell in tagged or cells for out in cell.get("outputs", [])]
    png = [data["image/png"] for data in outputs if "image/png" in data][-1]
    picture = Image.open(io.BytesIO(base64.b64decode("".join(png)))).convert("RGB")
    return ImageOps.pad(picture, THUMBNAIL, Image.Resampling.LANCZOS, color="white")


def gallery(folder):
    """Rewrite the rows of the gallery's table, with a thumbnail for each notebook."""
    rows = []
    for path in sorted(DOCS.parent.glob("notebooks/*.ipynb")):
        cells = json.loads(path.read_text("utf-8"))["cells"]
        title = "".join(cells[0]["source"]).splitlines()[0].removeprefix("# ")
        link, picture = f"../notebooks/{path.name}", f"{path.stem}.png"
        save(thumbnail(cells), folder / picture)
        rows.append(f"| [![{title}](pictures/{picture})]({link}) | [{title}]({link}) |\n")
    text = re.sub(r"(?<=--- \|\n)(\|.*\n)*", lambda _: "".join(rows), GALLERY.read_text("utf-8"))
    GALLERY.write_text(text, "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=pathlib.Path, help="by default, all with pictures")
    parser.add_argument("--into", type=pathlib.Path, default=DOCS / "pictures")
    options = parser.parse_args()
    if len(options.pages) == 1:
        page = options.pages[0].resolve()
        return gallery(options.into) if page == GALLERY else run(page, options.into)
    pages = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
    drawing = [p for p in pages if any(name for _, name in BLOCK.findall(p.read_text("utf-8")))]
    for page in options.pages or [*drawing, GALLERY]:
        print(page.name, flush=True)
        # A page may switch JAX to float64, so each has a process of its own.
        subprocess.run([sys.executable, __file__, page, "--into", options.into], check=True)


if __name__ == "__main__":
    main()
