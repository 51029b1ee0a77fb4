"""Execute the notebooks, and write the executed copies to the folder that is named.

They share one kernel, because starting one takes longer than a small notebook does. Its variables
are cleared before each.
"""

import sys
from pathlib import Path

import nbformat
from jupyter_client import KernelManager
from nbclient import NotebookClient

#: By default, the garbage collector takes a quarter of the time that importing torch does.
_FIRST_CELL = "import gc; gc.set_threshold(50_000)\n%reset -f"


def execute(path: Path, kernel: KernelManager, folder: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(_FIRST_CELL))
    client = NotebookClient(notebook, km=kernel)
    client.execute()
    client.kc.stop_channels()
    del notebook.cells[0]
    nbformat.write(notebook, folder / path.name)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    kernel = KernelManager(client_class="jupyter_client.asynchronous.AsyncKernelClient")
    kernel.start_kernel(cwd=folder)
    try:
        for path in sorted(Path(__file__).parent.glob("*.ipynb")):
            print(f"Executing {path.name}", flush=True)
            execute(path, kernel, folder)
    finally:
        kernel.shutdown_kernel(now=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
