"""Rerun the notebooks in this folder, and save them with their new output."""

import argparse
import base64
import io
import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from PIL import Image
from traitlets.config import Config

FOLDER = Path(__file__).resolve().parent


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook,
        record_timing=False,
        coalesce_streams=True,
        config=Config({"KernelManager": {"transport_encryption": "auto"}}),
    )
    client.execute(cwd=path.parent)
    return notebook


def tidy(notebook: nbformat.NotebookNode) -> None:
    """Shrink the pictures, and print warnings, which name local paths, instead."""
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.get("name") == "stderr":
                print(output.text, end="", file=sys.stderr)
                cell.outputs.remove(output)
            elif "image/png" in output.get("data", {}):
                output.data["image/png"] = with_palette(output.data["image/png"])


def with_palette(png: str) -> str:
    image = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    smaller = io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(
        smaller, "png", optimize=True
    )
    return base64.b64encode(smaller.getvalue()).decode()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="default: all of them")
    parser.add_argument(
        "--quick", action="store_true", help="run at reduced size and save nothing"
    )
    options = parser.parse_args()

    os.environ.pop("JAXAAP_QUICK", None)
    if options.quick:
        os.environ["JAXAAP_QUICK"] = "1"
    if data := os.environ.get("JAXAAP_DATA"):  # Kernels start in another folder.
        os.environ["JAXAAP_DATA"] = str(Path(data).expanduser().resolve())

    failed = False
    for path in options.paths or sorted(FOLDER.glob("*.ipynb")):
        started = time.perf_counter()
        try:
            notebook = execute(path)
        except (CellExecutionError, OSError) as error:
            print(f"{path.name} failed: {error}", file=sys.stderr)
            failed = True
            continue
        tidy(notebook)
        if not options.quick:
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
