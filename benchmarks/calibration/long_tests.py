"""The tests that are too long for `make test-slow`."""

import subprocess
import sys

from harness import ROOT, target


def study_all() -> None:
    """Each test that is marked long. Most compare samplers, or run many simulations."""
    done = subprocess.run([sys.executable, "-m", "pytest", "-q", "-m", "long"], cwd=ROOT)
    target("exit status", done.returncode, 0, 0)
