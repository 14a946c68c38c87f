"""Run the named notebooks, or all, in place. Unlike ``jupyter execute``, it stores no times."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in [*map(Path, sys.argv[1:])] or sorted(Path(__file__).parent.glob("*.ipynb")):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False).execute()
    nbformat.write(notebook, path)
