"""Run the cases whose names contain any of the arguments, each in a process of its own: `make cases`.

A case is a plain script that goes from a file in ``../shared`` to a figure, with default settings and public names,
and asserts a published or independent answer. It runs in ``build/cases``, and must leave ``<its name>.png`` there.
Warnings are errors: a script whose finding is a warning expects it with ``pytest.warns``.

A case that takes over a minute is named ``*_long.py``. It runs only with ``--long``, which `make calibrate` passes.
"""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CASEBOOK = ROOT.parent / "shared" / "casebook"
FIGURES = ROOT / "build" / "cases"
# Two cases on two cores would fight over BLAS threads.
ENVIRONMENT = {"MPLBACKEND": "Agg", "TQDM_DISABLE": "1", "OPENBLAS_NUM_THREADS": "1"}


def passes(script: Path) -> bool:
    """Run one case, and print its time and its output."""
    figure = FIGURES / f"{script.stem}.png"
    figure.unlink(missing_ok=True)
    start = time.monotonic()
    done = subprocess.run(
        [sys.executable, "-P", "-u", "-W", "error::UserWarning", "-W", "error::RuntimeWarning", script],
        cwd=FIGURES,
        env=os.environ | ENVIRONMENT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    verdict = "FAILED" if done.returncode else "passed" if figure.exists() else f"FAILED to draw {figure.name}"
    print(f"\n== {script.stem}: {verdict} in {time.monotonic() - start:.0f} s\n{done.stdout}", end="", flush=True)
    return verdict == "passed"


def main(arguments: list[str]) -> int:
    if not CASEBOOK.is_dir():
        print("The cases are skipped: they need the data in ../shared/casebook, which cannot be bundled.")
        return 0
    words = [word for word in arguments if word != "--long"]
    scripts = [
        script
        for script in sorted(ROOT.glob("cases/*.py"))
        if script.name != "run.py" and script.stem.endswith("_long") == ("--long" in arguments)
    ]
    chosen = [script for script in scripts if any(word in script.stem for word in words or [""])]
    if words and not chosen:
        raise SystemExit(f"No case's name contains {' or '.join(words)}: {', '.join(s.stem for s in scripts)}")
    FIGURES.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(2) as pool:
        failed = [script.stem for script, passed in zip(chosen, pool.map(passes, chosen), strict=True) if not passed]
    print(f"\nCases run: {len(chosen)}, with figures in build/cases. Failed: {', '.join(failed) or 'none'}")
    return int(bool(failed))


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
