"""What the site adds: the README, the notebooks, and mathematics that works offline."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Any, config: Any) -> Any:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    changes = ROOT / "CHANGELOG.md"
    files.append(File.generated(config, changes.name, abs_src_path=str(changes)))
    for path in ROOT.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    # Python's Markdown, unlike a code host's, reads the stars of two θ* as emphasis.
    parts = re.split(
        r"(```.*?```|`[^`]*`)", markdown.replace("](../notebooks/", "](notebooks/"), flags=re.DOTALL
    )
    parts[::2] = [part.replace("θ*", r"θ\*") for part in parts[::2]]
    return "".join(parts)


def on_page_content(content: str, **_: Any) -> str:
    def typeset(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return _FORMULA.sub(typeset, content)
