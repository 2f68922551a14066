import dataclasses
import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.special

import ppmodels as pp

import huge_jobs
from twins import SQUARE


@pytest.mark.slow
def test_huge_jobs_are_refused_before_any_memory_is_taken():
    """``make bench`` times the same refusals."""
    lines = subprocess.run([sys.executable, huge_jobs.__file__], capture_output=True, text=True, check=True).stdout
    found = json.loads(lines)
    assert {each.name for each in dataclasses.fields(pp.limits())} <= {each["limit"] for each in found.values()}
    for name, each in found.items():
        assert f"pp.limits({each['limit']}=" in each["error"] or each["limit"] in each["error"], name
    assert "10,000,000,000 bins and about 250 GB" in found["binning"]["error"]
    assert "100,000,000 weights" in found["field"]["error"]


@pytest.mark.parametrize(
    ("name", "job"),
    [
        ("weights", lambda: pp.bases.BSpline(12)),
        ("cells", lambda: pp.LGCP(4, n_cells=7).simulate({"intercept": 0, "length_scale": 1, "field_sd": 1}, SQUARE)),
        ("bins", lambda: pp.Events([], (0, 12)).bin(1)),
        ("channels", lambda: pp.Events(np.arange(12), (0, 12), channels=np.arange(12))),
        ("parameters", lambda: pp.fit(pp.Poisson(pp.bases.BSpline(12)), pp.datasets.coal(), "mle")),
        ("links", lambda: pp.fit(pp.Hawkes(), pp.Events(np.arange(4), (0, 4), channels=np.arange(4)), "mle")),
        ("splines", lambda: pp.Additive({"s": pp.terms.Smooth("t", n_basis=12)}).frozen((pp.datasets.coal(),))),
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


def test_a_factor_of_many_levels_is_banded_and_gives_each_level_its_rate():
    rng = np.random.default_rng(0)
    counts = 1 + rng.poisson(60, 400)
    wards = [pp.Events(rng.random(n), (0, 1), attributes={"ward": k}) for k, n in enumerate(counts)]
    fit = pp.fit(pp.Additive({"ward": pp.terms.Factor("ward")}), wards)
    logs = fit.draws["intercept"][..., None] + fit.draws["ward"]
    assert "banded" in fit.route
    assert logs.mean(axis=(0, 1)) == pytest.approx(scipy.special.digamma(counts[1:]), abs=0.02)
    assert logs.std(axis=(0, 1)) == pytest.approx(np.sqrt(scipy.special.polygamma(1, counts[1:])), rel=0.08)


@pytest.mark.slow
def test_a_wide_factor_beside_a_smooth_matches_the_program():
    rng = np.random.default_rng(1)
    wards = [pp.Events(rng.beta(2, 2, 30), (0, 1), attributes={"ward": k}) for k in range(320)]
    terms = {"ward": pp.terms.Factor("ward"), "time": pp.terms.Smooth("t")}
    fit = pp.fit(pp.Additive(terms), wards)
    assert "banded" in fit.route
    assert fit.log_likelihood == pytest.approx(fit.model.log_likelihood(wards, fit.params))
    at = np.array([0.2, 0.5, 0.8])
    effect = fit.effect("time", at).mean
    assert effect - effect[1] == pytest.approx(np.log(4 * at * (1 - at)), abs=0.08)


@pytest.mark.parametrize("term", ["draw", "channel"])
def test_a_name_that_no_file_could_hold_is_refused_before_the_fit(term):
    spikes = pp.Events([1, 2, 3], (0, 4), channels=["a", "b", "a"])
    with pytest.raises(ValueError, match=f"No parameter can be named '{term}'"):
        pp.fit(pp.Additive({term: pp.terms.Linear("t")}), spikes)


def test_odd_names_reach_arviz_files_and_legends(tmp_path):
    spikes = pp.Events([1, 2, 3, 3.5], (0, 4), channels=["_left", 7, "_left", 7], channel_names=["_left", 7])
    fit = pp.fit(pp.Additive({"per m/s": pp.terms.Linear("t", by="channel")}), spikes, num_samples=10)
    fit.to_arviz(n_sim=2).to_netcdf(tmp_path / "export.nc")
    fit.save(tmp_path / "fit.nc")
    assert pp.load(tmp_path / "fit.nc").summary().equals(fit.summary())
    for ax in fit.intensity().plot(), fit.effect("per m/s").plot():
        assert any(each.get_text().endswith("_left") for each in ax.get_legend().get_texts())


@pytest.mark.slow
def test_a_full_disk_and_a_fork_are_errors_that_lose_nothing(tmp_path):
    program = """
import os, resource, sys, ppmodels as pp
sys.dont_write_bytecode = True
fit = pp.fit(pp.Poisson(), pp.datasets.redwood())
fit.save("fit.nc")
pp.diagnostics.report({"flat": fit}, "report.html")
before = {name: open(name, "rb").read() for name in os.listdir()}
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
for write in lambda: fit.save("fit.nc"), lambda: pp.diagnostics.report({"flat": fit}, "report.html"):
    try:
        write()
    except OSError:
        print("full")
assert before == {name: open(name, "rb").read() for name in os.listdir()} and pp.load("fit.nc").converged
sys.stdout.flush()
if not os.fork():
    try:
        fit.simulate(2)
    except ValueError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.stdout.startswith("full\nfull\nJAX hangs in a forked process"), done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("is_binned", [False, True])
def test_very_many_poisson_channels_are_fitted_one_by_one_to_the_same_answer(is_binned, monkeypatch):
    rng = np.random.default_rng(0)
    trials = [
        pp.Events(10 * rng.beta(2, 1, 200), (0, 10), channels=rng.choice(list("abc"), 200, p=[0.1, 0.3, 0.6]))
        for _ in range(2)
    ]
    trials = [each.bin(1) for each in trials] if is_binned else trials
    model = pp.Poisson(covariates={"time": lambda t: t})
    whole = pp.fit(model, trials)
    monkeypatch.setattr("ppmodels.models._poisson._MOST_DENSE", 5)
    parts = pp.fit(model, trials)
    assert "a channel at a time" in parts.route and "channel" not in whole.route
    assert parts.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-3)
    for name, draws in whole.draws.items():
        assert parts.params[name] == pytest.approx(whole.params[name], abs=1e-3)
        assert parts.draws[name].std(axis=(0, 1)) == pytest.approx(draws.std(axis=(0, 1)), rel=0.1)
