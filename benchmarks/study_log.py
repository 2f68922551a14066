"""What each study printed, kept by the code that it ran on, so that a run of hours can be stopped and resumed."""

import hashlib
import io
import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

_SOURCES = ("ppmodels", "inference", "diagnostics", "benchmarks")


class _Copied(io.StringIO):
    def __init__(self, stream: Any) -> None:
        super().__init__()
        self.stream = stream

    def write(self, text: str) -> int:
        self.stream.write(text)
        self.stream.flush()
        return super().write(text)


class StudyLog:
    def __init__(self, root: Path, kind: str) -> None:
        digest = hashlib.sha256((root / "constraints.txt").read_bytes())
        for path in sorted(path for folder in _SOURCES for path in (root / folder).rglob("*.py")):
            digest.update(path.read_bytes())
        self.folder = root / "build" / "studies" / digest.hexdigest()[:12] / kind

    def replayed(self, label: str, misses: list[str]) -> bool:
        """If the study has run, print it again and count its misses."""
        path = self.folder / f"{label}.json"
        if path.exists():
            found = json.loads(path.read_text())
            print(f"{found['printed']}  (from an earlier run, which took {found['seconds']:.0f} s)")
            misses += found["misses"]
        return path.exists()

    @contextmanager
    def recording(self, label: str, misses: list[str]) -> Iterator[None]:
        """Nothing is kept of a study that does not finish."""
        first = len(misses)
        start = time.monotonic()
        with redirect_stdout(_Copied(sys.stdout)) as printed:
            yield
        found = {"printed": printed.getvalue(), "misses": misses[first:], "seconds": time.monotonic() - start}
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / f"{label}.json").write_text(json.dumps(found, indent=1))
