"""Execute the notebooks: ``python notebooks/execute.py FOLDER [--store]``.

They run in FOLDER, and their executed copies go there. With ``--store`` the copies replace the
notebooks themselves, and each cell that names a ``picture`` gives that to the manual.

The notebooks share one kernel, because starting one takes longer than a small notebook does. Its
variables are cleared before each.
"""

import argparse
import base64
from pathlib import Path

import nbformat
from jupyter_client import KernelManager
from nbclient import NotebookClient

HERE = Path(__file__).parent.absolute()
PICTURES = HERE.parent / "docs" / "methods"
_FIRST_CELL = """
import gc; gc.set_threshold(50_000)  # or collecting garbage takes a quarter of torch's import
%config InlineBackend.rc = {"figure.dpi": 80}
%matplotlib inline
%reset -f
"""


def execute(path: Path, kernel: KernelManager) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(_FIRST_CELL))
    client = NotebookClient(notebook, km=kernel, record_timing=False)
    client.execute()
    client.kc.stop_channels()
    del notebook.cells[0]
    return notebook


def store(notebook: nbformat.NotebookNode, path: Path) -> None:
    """What was printed on the side is left out, because it may name this machine's folders."""
    code_cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for number, cell in enumerate(code_cells, 1):
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for counted in (cell, *(output for output in cell.outputs if "execution_count" in output)):
            counted.execution_count = number
        if name := cell.metadata.get("picture"):
            picture = base64.b64decode(cell.outputs[-1].data["image/png"])
            (PICTURES / f"{name}.png").write_bytes(picture)
    nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--store", action="store_true")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    kernel = KernelManager(client_class="jupyter_client.asynchronous.AsyncKernelClient")
    kernel.start_kernel(cwd=given.folder)
    try:
        for path in sorted(HERE.glob("*.ipynb")):
            print(f"Executing {path.name}", flush=True)
            notebook = execute(path, kernel)
            nbformat.write(notebook, given.folder / path.name)
            if given.store:
                store(notebook, path)
    finally:
        kernel.shutdown_kernel(now=True)


if __name__ == "__main__":
    main()
