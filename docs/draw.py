"""Draw the manual's pictures: `make pictures`. Each is the last figure of the code block that it follows."""

import re
import sys
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parents[1]
_BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n!\[[^]]*\]\(([^)]+)\))?", re.S)


def draw(page: Path) -> None:
    blocks = _BLOCK.findall(page.read_text(encoding="utf-8"))
    while blocks and not blocks[-1][1]:
        blocks.pop()
    namespace: dict[str, Any] = {}
    for code, picture in blocks:
        exec(compile(code, page.name, "exec"), namespace)
        if picture:
            plt.gcf().savefig(page.parent / picture, dpi=85, metadata={"Software": None})
        plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("agg")
    warnings.simplefilter("always", UserWarning)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        if any(word in page.name for word in sys.argv[1:] or [""]):
            print(f"\n== {page.name}", flush=True)
            draw(page)
