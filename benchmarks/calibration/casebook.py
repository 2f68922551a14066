"""The analyses of real data that are too long for `make cases`."""

import subprocess
import sys

from harness import ROOT, target


def study_long_cases() -> None:
    """Each script named cases/*_long.py, which asserts its own answer."""
    target("exit status", subprocess.run([sys.executable, ROOT / "cases" / "run.py", "--long"]).returncode, 0, 0)
