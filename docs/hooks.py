"""What MkDocs needs to show pages that are written to be read in the repository as well."""

import re
from itertools import groupby
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

README = Path(__file__).parent.parent / "README.md"

griffe.stdlib_decorators["qbdh2._lazy.lazy"] = {"property"}


class JoinParameters(griffe.Extension):
    """Parameters that a docstring explains together get one entry, and not a copy each."""

    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        for section in obj.docstring.parsed if obj.docstring else ():
            if isinstance(section, griffe.DocstringSectionParameters):
                groups = groupby(section.value, lambda parameter: parameter.description)
                section.value = [_joined(list(group)) for _, group in groups]


def _joined(group: list[griffe.DocstringParameter]) -> griffe.DocstringParameter:
    if len(group) == 1:
        return group[0]
    types = {str(parameter.annotation) for parameter in group}
    return griffe.DocstringParameter(
        ", ".join(parameter.name for parameter in group),
        description=group[0].description,
        annotation=group[0].annotation if len(types) == 1 else None,
    )


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The README is the home page."""
    text = README.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("```text output\n", '```text title="Output"\n')


def on_page_content(html: str, page: Page, files: Files, **_: Any) -> None:
    """MkDocs would not otherwise check the anchors that docstrings link to."""
    for name, anchor in re.findall(r'href="([\w-]+)\.html#([^"]+)"', html):
        if (target := files.get_file_from_path(f"{name}.md")) and page.links_to_anchors is not None:
            page.links_to_anchors.setdefault(target, {}).setdefault(anchor, f"{name}.md#{anchor}")
