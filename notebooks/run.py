"""Execute the notebooks with this interpreter; any error, such as a failed assertion, is fatal.

python notebooks/run.py [--write] [NOTEBOOK ...]
"""

import argparse
import sys
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, "python3" cannot be some other environment's kernel.
    specs = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs)
    client = NotebookClient(notebook, manager, timeout=900, record_timing=False)
    client.execute(cwd=str(path.parent), cleanup_kc=True)
    for cell in notebook.cells:
        # Warnings hold local paths, so they go to the terminal and not into the file.
        for output in [o for o in cell.get("outputs", []) if o.get("name") == "stderr"]:
            print(output.text, file=sys.stderr)
            cell.outputs.remove(output)
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description="Execute the notebooks.")
    parser.add_argument("paths", nargs="*", type=Path, help="notebooks to run; by default all")
    parser.add_argument("--write", action="store_true", help="store the outputs in the files")
    options = parser.parse_args()
    for path in options.paths or sorted(Path(__file__).parent.glob("*.ipynb")):
        start = time.perf_counter()
        notebook = execute(path)
        if options.write:
            nbformat.write(notebook, path)
        print(f"{path.name}: ok in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
