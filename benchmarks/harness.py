"""The targets of a study, and timing each side of a benchmark in a process of its own.

A side is a function from the inputs to a callable, which does the timed work and returns a dict of answers. Sides
import what they need inside, since peers run in an environment without ppmodels.
"""

import importlib.util
import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
# A commit to time each of our sides at as well, in place of the peers.
AGAINST = os.environ.get("AGAINST")
RELEASE = "58256ed"
_PATIENCE = 120
misses: list[str] = []
# As at the start. A Dask cluster leaves settings behind that slow the memory allocator of every later process.
_ENVIRONMENT = dict(os.environ)


class Unavailable(Exception):
    """A study needs data or a peer that is not here."""


@dataclass(frozen=True)
class Timing:
    name: str
    first: float
    warm: float
    megabytes: float
    answer: dict[str, Any]


def load(path: Path) -> Any:
    spec = importlib.util.spec_from_file_location(f"{path.parent.name}_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def shared_file(name: str) -> Path:
    if not (SHARED / "data" / name).exists():
        raise Unavailable(f"needs ../shared/data/{name}, which cannot be bundled")
    return SHARED / "data" / name


def target(what: str, value: float, low: float = -float("inf"), high: float = float("inf")) -> None:
    met = low <= value <= high
    wanted = (
        f"at least {low:g}" if high == float("inf") else f"at most {high:g}" if low < -1e300 else f"{low:g} to {high:g}"
    )
    print(f"  {what}: {value:.4g} ({wanted}: {'met' if met else 'MISSED'})", flush=True)
    if not met:
        misses.append(f"{what} {value:.4g}")


def show(timing: Timing) -> Timing:
    seconds = f"warm {timing.warm:9.4f} s   first {timing.first:8.3f} s"
    print(f"  {timing.name:<24} {seconds}   peak {timing.megabytes:6.0f} MB", flush=True)
    return timing


def native_environment() -> dict[str, str]:
    """Without the settings that pin OpenBLAS to an old kernel, which would slow every side, and with no kept code."""
    pins = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    return {name: value for name, value in _ENVIRONMENT.items() if name not in pins} | {"PPMODELS_CACHE_DIR": ""}


def measure(side: Callable[..., Any], *inputs: Any, peer: bool = False, repeats: int = 5) -> Timing:
    """The first call, and the median of ``repeats`` more. With no repeats, the first call counts as warm."""
    if peer and AGAINST:
        raise Unavailable("peers are left out of a run against a commit")
    python = ROOT / ".venv-peers" / "bin" / "python" if peer else Path(sys.executable)

    def timed(name: str, environment: dict[str, str]) -> Timing:
        return _in_new_process(python, side, inputs, repeats, name, environment)

    ours = timed(side.__name__, native_environment())
    if AGAINST and side.__name__.startswith("ppmodels"):
        earlier = timed(f"at {AGAINST}", native_environment() | {"PYTHONPATH": str(_exported(AGAINST))})
        target(
            f"{Path(side.__code__.co_filename).stem}.{side.__name__}, time over that of {AGAINST}",
            ours.warm / earlier.warm,
            high=1.1,
        )
    return ours


def at_release(side: Callable[..., Any], *inputs: Any, repeats: int = 5) -> Timing:
    environment = native_environment() | {"PYTHONPATH": str(_exported(RELEASE))}
    return _in_new_process(Path(sys.executable), side, inputs, repeats, f"at {RELEASE}", environment)


def first_calls(side: Callable[..., Any], *inputs: Any, released: bool = True) -> list[Timing]:
    """In a new process with no kept code, in a second one, and at the first release, if it finishes there."""
    python = Path(sys.executable)
    environment = native_environment()
    # An installed library has its bytecode.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    write_bytecode = [str(python), "-P", "-c", "import ppmodels"]
    subprocess.run(write_bytecode, check=True, env=environment)
    with tempfile.TemporaryDirectory() as kept:
        environment["PPMODELS_CACHE_DIR"] = kept
        found = [_in_new_process(python, side, inputs, 0, name, environment) for name in ("first process", "second")]
    if released:
        environment["PYTHONPATH"] = str(_exported(RELEASE))
        subprocess.run(write_bytecode, check=True, env=environment)
        try:
            found.append(_in_new_process(python, side, inputs, 0, f"at {RELEASE}", environment, _PATIENCE))
        except subprocess.TimeoutExpired:
            print(f"  at {RELEASE}: not done after {_PATIENCE} s")
        except subprocess.CalledProcessError:
            print(f"  at {RELEASE}: failed, with the error above")
        else:
            ratios = (f"{each.first / found[-1].first:.2f}" for each in found[:2])
            print(f"    over {RELEASE}:", " and ".join(ratios), flush=True)
    return found


def _in_new_process(
    python: Path,
    side: Callable[..., Any],
    inputs: Any,
    repeats: int,
    name: str,
    environment: dict[str, str],
    timeout: float | None = None,
) -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder) / "exchange"
        exchange.write_bytes(pickle.dumps((side.__code__.co_filename, side.__name__, inputs, repeats)))
        subprocess.run([python, __file__, exchange], check=True, env=environment, timeout=timeout)
        return show(Timing(name, *pickle.loads(exchange.read_bytes())))


def _exported(commit: str) -> Path:
    """A folder with the library as it was at a commit, in the installed shape."""
    folder = ROOT / "build" / "commits" / commit
    if not folder.exists():
        folder.mkdir(parents=True)
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "ppmodels", "inference", "diagnostics"], cwd=folder, input=archive, check=True)
        for name in ("inference", "diagnostics"):
            (folder / name).rename(folder / "ppmodels" / name)
    return folder


_R_TIMER = """
seconds <- numeric()
for (k in 0:input$repeats) seconds <- c(seconds, system.time(answer <- run())[["elapsed"]])
peak <- as.numeric(gsub("[^0-9]", "", grep("^VmHWM", readLines("/proc/self/status"), value = TRUE))) / 1000
jsonlite::write_json(list(seconds[1], median(seconds[-1]), peak, answer), path, digits = NA, auto_unbox = TRUE)
"""


def measure_r(name: str, program: str, inputs: dict[str, Any], repeats: int = 3) -> Timing:
    """The same for an R program, which reads the list ``input`` and defines ``run()``."""
    if AGAINST:
        raise Unavailable("peers are left out of a run against a commit")
    if shutil.which("Rscript") is None:
        raise Unavailable("needs R; docs/benchmarks.md lists the Debian packages")
    with tempfile.TemporaryDirectory() as folder:
        exchange, script = Path(folder) / "exchange.json", Path(folder) / "side.R"
        exchange.write_text(json.dumps(inputs | {"repeats": repeats}, default=lambda array: array.tolist()))
        head = "path <- commandArgs(TRUE)[1]\ninput <- jsonlite::fromJSON(path)\n"
        script.write_text(f"{head}suppressPackageStartupMessages({{{program}}}){_R_TIMER}")
        subprocess.run(["Rscript", script, exchange], check=True, env=native_environment())
        return show(Timing(name, *json.loads(exchange.read_text())))


def _work(exchange: Path) -> None:
    path, name, inputs, repeats = pickle.loads(exchange.read_bytes())
    call, seconds = getattr(load(Path(path)), name)(*inputs), []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        answer = call()
        seconds.append(time.perf_counter() - start)
    warm = sorted(seconds[1:] or seconds)
    # Unlike getrusage, this does not inherit the parent's peak.
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    exchange.write_bytes(pickle.dumps((seconds[0], warm[len(warm) // 2], int(peak.split()[1]) / 1000, answer)))


if __name__ == "__main__":
    _work(Path(sys.argv[1]))
