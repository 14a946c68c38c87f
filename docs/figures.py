"""Run the code of the named pages, or of all that show its plots, and redraw their pictures."""

import re
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np

PAGES = [
    page
    for page in sorted(Path(__file__).resolve().parent.glob("*.md"))
    if f"]({page.stem}.png)" in page.read_text(encoding="utf-8")
]


def draw(page: Path) -> np.ndarray:
    """Run a page's Python from the top, and return its plots side by side."""
    blocks = re.findall("(?s)```python\n(.*?)```", page.read_text(encoding="utf-8"))
    plt.switch_backend("agg")
    plt.close("all")
    with TemporaryDirectory() as folder, chdir(folder):
        exec("".join(blocks), {})
    panels = []
    for figure in map(plt.figure, plt.get_fignums()):
        figure.set(size_inches=(5.2, 4), dpi=100, layout_engine="constrained")
        figure.canvas.draw()
        panels.append(np.array(figure.canvas.buffer_rgba()))
    plt.close("all")
    return np.hstack(panels)


if __name__ == "__main__":
    for path in [*map(Path, sys.argv[1:])] or PAGES:
        plt.imsave(path.with_suffix(".png"), draw(path))
