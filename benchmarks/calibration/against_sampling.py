"""Default fits of real data against long runs of the exact samplers."""

import contextlib
import io
import runpy
import tempfile
from typing import Any
from unittest import mock

import matplotlib
import numpy as np

import ppmodels as pp

from harness import ROOT, SHARED, Unavailable, target

# In the sampler's standard deviations.
MOST_GAP = 0.25
# A central 90% interval is so many standard deviations wide.
WIDTH = 3.29


def judge(name: str, fit: pp.Fit) -> None:
    """Against four chains of 1,000 draws, from another seed."""
    exact = pp.fit(fit.model, fit.data, "mcmc", seed=1, num_samples=1000)
    ours, theirs = fit.summary(), exact.summary()
    gaps = ((ours["mean"] - theirs["mean"]) / theirs["sd"])[theirs["sd"] > 1e-9 * theirs["mean"].abs()].abs()
    print(f"  {name}: {fit.model!r}, {fit.uncertainty}; {exact.diagnostics['ess']:.0f} effective draws to judge by")
    target(f"  largest gap of a parameter, {gaps.idxmax()}", gaps.max(), high=MOST_GAP)
    band, true = (each.mark_mean() if isinstance(fit.model, pp.Marked) else each.intensity() for each in (fit, exact))
    with np.errstate(invalid="ignore"):
        gaps = np.abs(band.mean - true.mean) / (true.upper - true.lower) * WIDTH
    target("  gap that 95% of the band is within", np.nanquantile(gaps, 0.95), high=MOST_GAP)


def fits_of(case: str) -> list[pp.Fit]:
    """Those that its script makes."""
    fits = []
    fit = pp.fit

    def recorded(*arguments: Any, **options: Any) -> pp.Fit:
        fits.append(fit(*arguments, **options))
        return fits[-1]

    matplotlib.use("Agg")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        mock.patch.object(pp, "fit", recorded),
    ):
        runpy.run_path(str(ROOT / "cases" / f"{case}.py"))
    return fits


def study_cases() -> None:
    """Each default fit of the cases that take under a minute, but for `imd`, whose `mcmc` is too slow."""
    if not (SHARED / "casebook").is_dir():
        raise Unavailable("needs ../shared/casebook, which cannot be bundled")
    for script in sorted(ROOT.glob("cases/*.py")):
        if script.stem not in ("run", "imd") and not script.stem.endswith("_long"):
            for fit in fits_of(script.stem):
                if fit.method == "laplace" and "mcmc" in fit.model.methods:
                    judge(script.stem, fit)


def study_fields() -> None:
    """Default fields of the bundled data."""
    for name in "coal", "redwood", "longleaf":
        judge(name, pp.fit(pp.LGCP(), getattr(pp.datasets, name)()))
