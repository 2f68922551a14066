import subprocess
import sys

import numpy as np
import pytest

import ppmodels as pp

from twins import SQUARE


@pytest.mark.slow
def test_huge_jobs_are_refused_before_any_memory_is_taken():
    """``make bench`` times the same refusals."""
    program = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
import ppmodels as pp
for job in (
    lambda: pp.datasets.grasshopper().bin(1e-9),
    lambda: pp.fit(pp.PoissonLDS(2, bin_width=1e-9), pp.datasets.grasshopper()),
    lambda: pp.fit(pp.LGCP((10_000, 10_000)), pp.datasets.cells()),
    lambda: pp.fit(pp.LGCP(10_000), pp.datasets.cells()),
):
    try:
        job()
    except ValueError as error:
        print(error)
"""
    lines = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert all("10,000,000,000 bins and about 250 GB" in line for line in lines[:2]) and len(lines) == 4
    assert all("100,000,000 weights" in line and "pp.limits(weights=" in line for line in lines[2:])


@pytest.mark.parametrize(
    ("name", "job"),
    [
        ("weights", lambda: pp.bases.BSpline(12)),
        ("cells", lambda: pp.LGCP(4, n_cells=7).simulate({"intercept": 0, "length_scale": 1, "field_sd": 1}, SQUARE)),
        ("bins", lambda: pp.Events([], (0, 12)).bin(1)),
        ("channels", lambda: pp.Events(np.arange(12), (0, 12), channels=np.arange(12))),
        ("parameters", lambda: pp.fit(pp.Poisson(pp.bases.BSpline(12)), pp.datasets.coal(), "mle")),
        ("links", lambda: pp.fit(pp.Hawkes(), pp.Events(np.arange(4), (0, 4), channels=np.arange(4)), "mle")),
        ("events", lambda: pp.Poisson().simulate({"rate": 100}, (0, 1))),
    ],
)
def test_each_limit_can_be_moved(name, job):
    usual = getattr(pp.limits(), name)
    try:
        pp.limits(**{name: 10})
        with pytest.raises(ValueError, match="(limit|cap) of 10"):
            job()
    finally:
        pp.limits(**{name: usual})
    job()
