"""A MkDocs hook that shows the notebooks, with their stored outputs, as pages of the site."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

_NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def on_config(config: MkDocsConfig) -> None:
    """List them before the evidence and the reference."""
    config.nav.insert(-2, {"Notebooks": [f"notebooks/{path.stem}.md" for path in _NOTEBOOKS]})


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add a page for each, and its pictures."""
    for path in _NOTEBOOKS:
        text, made = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        for name, content in {f"{path.stem}.md": text, **made["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files
