"""Reading a large CSV, beside pandas reading the same file."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from harness import measure, target

Side = Callable[[], dict[str, Any]]
MEGABYTES = 200
YEAR = "2020-01-01", "2021-01-01"
ASKED = {
    "times": {"window": (0, 1e6), "time": "t"},
    "times, channels and a mark": {"window": (0, 1e6), "time": "t", "channel": "unit", "marks": "mag"},
    "dates and a mark": {"window": YEAR, "time": "time", "marks": "mag"},
}


def write(path: Path, megabytes: int = MEGABYTES) -> None:
    """Rows like a catalogue's, in order of time, with one quoted cell."""
    rng = np.random.default_rng(0)
    n = 10_500 * megabytes
    shares = np.sort(rng.random(n))
    stamps = np.datetime64("2020-01-01") + (365 * 86_400_000 * shares).astype("m8[ms]")
    rows = pd.DataFrame({"time": np.datetime_as_string(stamps, timezone="UTC"), "t": (1e6 * shares).round(6)})
    rows["unit"] = rng.integers(30, size=n)
    for name in "latitude", "longitude", "depth", "mag":
        rows[name] = rng.uniform(0, 90, n).round(4)
    rows["place"] = [f"{k} km NW of Anza, CA" for k in rng.integers(99, size=n)]
    rows.to_csv(path, index=False)


def _megabytes() -> float:
    """This process's own peak. That of getrusage starts from its parent's."""
    return float(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1000


def ppmodels(path: Path, asked: dict[str, Any]) -> Side:
    import ppmodels as pp

    before = _megabytes()
    return lambda: {"rows": len(pp.read_events(path, **asked)), "grown": _megabytes() - before}


def pandas(path: Path) -> Side:
    return lambda: {"rows": len(pd.read_csv(path))}


def study_large_csv() -> None:
    """Time against ``pandas.read_csv`` with its defaults, and the growth of peak memory against the file's size."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "catalogue.csv")
        write(path)
        theirs = measure(pandas, path)
        for name, asked in ASKED.items():
            ours = measure(ppmodels, path, asked)
            assert ours.answer["rows"] == theirs.answer["rows"]
            target(f"{name}, time over pandas'", ours.warm / theirs.warm, high=2)
            target(f"{name}, memory over the file's size", 1e6 * ours.answer["grown"] / path.stat().st_size, high=3)
        write(path, MEGABYTES // 10)
        target("ten times the rows, growth of time", ours.warm / measure(ppmodels, path, asked).warm, high=13)
