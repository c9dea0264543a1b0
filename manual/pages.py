"""Hooks for MkDocs: the README and the examples become pages, and formulas become MathML, which needs no script."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {"index.md": (_ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")}
    for path in sorted((_ROOT / "examples").glob("*.py")):
        pages[f"examples/{path.stem}.md"] = f"# examples/{path.name}\n\n```python\n{path.read_text('utf-8')}```\n"
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples/\1.md)", markdown)


def _math(found: re.Match[str]) -> str:
    formula = convert(html.unescape(found[2]), display="inline" if found[1] == "span" else "block")
    return formula if found[1] == "span" else f'<div style="overflow-x: auto; padding: 0.6em 0">{formula}</div>'


def on_page_content(content: str, **_: Any) -> str:
    """Docstrings name the manual's pages by their files, and those become links too."""
    return re.sub(r"(?<= )docs/(\w+)\.md\b", r'<a href="\1.html">docs/\1.md</a>', _FORMULA.sub(_math, content))
