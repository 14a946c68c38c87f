"""Run the named notebooks, or all, in place, and store neither times nor progress bars."""

import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def is_progress(output):
    text = output.get("text", "")
    return output.get("name") == "stderr" and bool(re.fullmatch(r"(\r.*%\|.*)?\s*", text))


def save(notebook, path):
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not is_progress(output)]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in [*map(Path, sys.argv[1:])] or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(path.name, flush=True)
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, record_timing=False).execute()
        save(notebook, path)
