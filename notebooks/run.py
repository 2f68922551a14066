"""Run the notebooks whose names contain any of the arguments, two at a time. With ``--save``, store their outputs."""

import os
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def run(path: Path) -> str:
    notebook, start = nbformat.read(path, 4), time.monotonic()
    quiet = {"record_timing": False, "coalesce_streams": True, "extra_arguments": ["--log-level=ERROR"]}
    NotebookClient(notebook, timeout=900, **quiet).execute(cwd=path.parent)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":  # a warning starts with the name of the kernel's scratch file
                output["text"] = re.sub(r"(?m)^\S+\.py:\d+: (.*\n)(  .*\n)?", r"\1", output["text"])
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
    return f"{path.name}: {time.monotonic() - start:.0f} s"


if __name__ == "__main__":
    os.environ["TQDM_DISABLE"] = "1"
    os.environ.pop("MPLBACKEND", None)
    words = [word for word in sys.argv[1:] if word != "--save"] or [""]
    paths = [
        path for path in sorted(Path(__file__).resolve().parent.glob("*.ipynb")) if any(w in path.name for w in words)
    ]
    with ProcessPoolExecutor(2) as pool:
        for line in pool.map(run, paths):
            print(line, flush=True)
