"""Execute notebooks, and rewrite them with outputs that are small and free of this machine.

python notebooks/run.py                              # all of them
python notebooks/run.py notebooks/02_hansen.ipynb    # or those named
"""

import base64
import io
import os
import pathlib
import re
import sys
import tempfile

import nbclient
import nbformat
from PIL import Image

FIGURES = {"dpi": 80, "bbox_inches": "tight"}
GREYS, COLOURS = 64, 256
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
}


def executed(path, **environment):
    """The notebook after a run in a fresh kernel and an empty folder. An error raises."""
    notebook = nbformat.read(path, as_version=4)
    # Any backend but the kernel's own would keep the pictures out of the notebook.
    inherited = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    style = [f"--InlineBackend.print_figure_kwargs={FIGURES}"]
    client = nbclient.NotebookClient(
        notebook, timeout=500, record_timing=False, extra_arguments=style
    )
    with tempfile.TemporaryDirectory() as folder:
        return client.execute(cwd=folder, env=inherited | environment)


def with_palette(encoded):
    """A PNG with a palette, which takes far fewer bytes."""
    image, buffer = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB"), io.BytesIO()
    is_grey = image.convert("HSV").getextrema()[1] == (0, 0)
    # This method keeps rare colours, such as a thin line's, and refining it keeps white white.
    image = image.quantize(GREYS if is_grey else COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=1)
    image.save(buffer, "PNG", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def warnings_in(cell):
    """The cell's warnings without their paths, from a stream that also holds progress bars."""
    text = "".join(output.text for output in cell.outputs if output.get("name") == "stderr")
    return re.findall(r"\w+Warning: .*\n", text)


def tidied(cell):
    """The cell's outputs: its warnings first, and its printed lines in one piece."""
    outputs = []
    if found := warnings_in(cell):
        outputs.append(nbformat.v4.new_output("stream", name="stderr", text="".join(found)))
    for output in cell.outputs:
        if "image/png" in output.get("data", {}):
            output.data["image/png"] = with_palette(output.data["image/png"])
        if outputs and output.get("name") == outputs[-1].get("name") == "stdout":
            outputs[-1].text += output.text
        elif output.get("name") != "stderr":
            outputs.append(output)
    return outputs


def rewrite(path):
    notebook = executed(path)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = tidied(cell)
    notebook.metadata = nbformat.from_dict(METADATA)
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size // 1000} kB")


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(pathlib.Path(__file__).parent.glob("*.ipynb")):
        rewrite(pathlib.Path(name))
