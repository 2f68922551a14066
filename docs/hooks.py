"""For ``make docs``: the README as the first page, the changelog, and docstrings as Markdown."""

import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File

_TABLE = re.compile(r"(?ms)^(=+(?: +=+)+)\n(.*?)\n\1(?:\n(?!\n)(.*?)\n\1)?$")


def on_files(files: Any, config: Any) -> Any:
    for name, page in ("README.md", "index.md"), ("CHANGELOG.md", "CHANGELOG.md"):
        text = (Path(config.config_file_path).parent / name).read_text(encoding="utf-8")
        text = re.sub(r"\[([^]]+)\]\(notebooks[^)]*\)", r"\1", text).replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    return files


def _as_table(found: re.Match[str]) -> str:
    starts = [each.start() for each in re.finditer("=+", found[1])]
    head, body = (found[2], found[3]) if found[3] else (" ", found[2])
    rows: list[list[str]] = []
    for line in [head, *body.splitlines()]:
        cells = [line[a:b].strip() for a, b in zip(starts, [*starts[1:], None], strict=True)]
        if cells[0] or not rows:
            rows.append(cells)
        else:
            rows[-1] = [f"{old} {new}" for old, new in zip(rows[-1], cells, strict=True)]
    return "\n".join(f"| {' | '.join(row)} |" for row in [rows[0], ["---"] * len(starts), *rows[1:]])


class AsMarkdown(griffe.Extension):
    """Docstrings are laid out to be read in a terminal."""

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = _TABLE.sub(_as_table, obj.docstring.value).replace("\nExample:\n", "\nExamples:\n")
