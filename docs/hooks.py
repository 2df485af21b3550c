"""What MkDocs needs to show pages that are written to be read in the repository as well."""

from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

README = Path(__file__).parent.parent / "README.md"

griffe.stdlib_decorators["qbdh2._lazy.lazy"] = {"property"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The README is the home page."""
    text = README.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("```text output\n", '```text title="Output"\n')
