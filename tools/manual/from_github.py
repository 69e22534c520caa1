"""MkDocs hooks for pages that are written for GitHub: README.md as the front page, and pipes in tables."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = Path(config.config_file_path).with_name("README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_content(html: str, **_: object) -> str:
    """GitHub needs a pipe in a cell to be escaped even within code, where Python-Markdown keeps the backslash."""
    return re.sub(r"<td\b.*?</td>", lambda cell: cell[0].replace(r"\|", "|"), html)
