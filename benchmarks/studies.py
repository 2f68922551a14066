"""Finding the studies, and running each in a process of its own.

What a study printed is kept under a digest of the code that it ran on, so a run of hours can be stopped and resumed.
"""

import ast
import hashlib
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import harness
from harness import AGAINST, ROOT, Unavailable

_COMMON_CODE = ("constraints.txt", "ppmodels/**/*.py", "inference/**/*.py", "diagnostics/**/*.py", "benchmarks/*.py")
_RESUME = bool(os.environ.get("RESUME")) and not AGAINST
_SKIPPED = "  skipped:"


@dataclass(frozen=True)
class Study:
    path: Path
    function: str
    title: str
    folder: Path

    @property
    def label(self) -> str:
        return f"{self.path.stem}.{self.function.removeprefix('study_')}"

    def run(self, alone: bool) -> list[str]:
        """Print the study, and give its misses. One that shares the machine is printed when it ends."""
        printed = self.folder / f"{self.label}.txt"
        missed = self.folder / f"{self.label}.json"
        if _RESUME and missed.exists() and _SKIPPED not in printed.read_text():
            print(printed.read_text(), end="", flush=True)
            return json.loads(missed.read_text())
        self.folder.mkdir(parents=True, exist_ok=True)
        missed.unlink(missing_ok=True)
        command = [sys.executable, "-u", __file__, str(self.path), self.function, self.title, str(missed)]
        environment = dict(os.environ) if alone else dict(os.environ) | {"OPENBLAS_NUM_THREADS": "1"}
        with (
            printed.open("w", buffering=1) as kept,
            subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process,
        ):
            for line in process.stdout or ():
                kept.write(line)
                if alone:
                    print(line, end="", flush=True)
        if not alone:
            print(printed.read_text(), end="", flush=True)
        return json.loads(missed.read_text()) if missed.exists() else [f"{self.label} did not finish"]


def find_studies(kind: str) -> list[Study]:
    """Each ``study_*`` function in a folder of this directory."""
    common = b"".join(path.read_bytes() for pattern in _COMMON_CODE for path in sorted(ROOT.glob(pattern)))
    code = hashlib.sha256(common + (AGAINST or "").encode()).hexdigest()[:12]
    studies = []
    for path in sorted((ROOT / "benchmarks" / kind).glob("*.py")):
        own_code = hashlib.sha256(path.read_bytes()).hexdigest()[:6]
        folder = ROOT / "build" / "studies" / code / kind / f"{path.stem}-{own_code}"
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.FunctionDef) and node.name.startswith("study_"):
                title = (ast.get_docstring(node) or node.name).splitlines()[0]
                studies.append(Study(path, node.name, title, folder))
    return studies


def run_studies(kind: str, at_once: int = 1) -> int:
    """Run those whose labels contain one of the command's arguments, in the order of the arguments."""
    studies = find_studies(kind)
    words = sys.argv[1:] or [""]
    chosen = dict.fromkeys(study for word in words for study in studies if word in study.label)
    if not chosen:
        raise SystemExit(f"No study's name contains {' or '.join(words)}: {', '.join(s.label for s in studies)}")
    pool = ThreadPoolExecutor(at_once)
    try:
        misses = [miss for own in pool.map(lambda study: study.run(at_once == 1), chosen) for miss in own]
    finally:
        pool.shutdown(cancel_futures=True)
    print(f"\nTargets missed: {'; '.join(misses) or 'none'}")
    return int(bool(misses))


def _work(path: Path, function: str, title: str, missed: Path) -> None:
    print(f"\n{missed.stem}: {title}")
    start = time.monotonic()
    try:
        getattr(harness.load(path), function)()
    except Unavailable as reason:
        print(_SKIPPED, reason)
    print(f"  ({time.monotonic() - start:.0f} s)")
    missed.write_text(json.dumps(harness.misses))


if __name__ == "__main__":
    _work(Path(sys.argv[1]), sys.argv[2], sys.argv[3], Path(sys.argv[4]))
