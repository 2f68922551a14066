"""Saved fits and checkpoints. The contract tests also save and load every model by every method."""

import json
import subprocess
import sys
import time
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ppmodels as pp
from ppmodels.inference.io._checkpoint import Checkpoint
from ppmodels.parameters._parameter import describe

from twins import HAWKES, ISLANDS, SQUARE, assert_same_fit, reloaded

pytestmark = pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
FIXTURES = Path(__file__).parent / "format_1"
RECORDS = Path(__file__).parent / "format_2"
NEWER_FAMILIES = "cells_and_terms", "marks", "renewal", "semi_markov", "hidden_markov", "geyer", "two_types"
STATE = {"transition": 0.8, "loadings": [[0.8], [-0.5]], "bias": 1.0}
BLOCKS = {"baseline": [0.5] * 4, "branching_ratio": 0.3 * np.eye(2), "decay": 5, "blocks": [0, 1, 0, 1]}


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.nc")), ids=lambda path: path.stem)
def test_files_of_format_1_open_whole(path):
    """The files are never made again. ``expected.json`` has what each fit gave before it was saved."""
    fit, expected = pp.load(path), json.loads((FIXTURES / "expected.json").read_text())[path.stem]
    assert type(fit.model).__name__ == expected["model"] and fit.method == expected["method"]
    assert fit.summary().iloc[:, 0].to_dict() == pytest.approx(expected["summary"])
    assert {name: describe(prior) for name, prior in fit.priors.items()} == expected["priors"]
    if "log_likelihood" in expected:
        assert fit.model.log_likelihood(fit.data, fit.params) == pytest.approx(expected["log_likelihood"], abs=1e-6)
    if "intensity" in expected:
        assert fit.intensity(fit._records[0]._places[:3]).mean.ravel() == pytest.approx(expected["intensity"])


@pytest.mark.parametrize("path", sorted(RECORDS.glob("*.nc")), ids=lambda path: path.stem)
def test_files_of_format_2_open_whole(path):
    """One for each kind of record and each family that format 1 lacks. They too are never made again."""
    fit, expected = pp.load(path), json.loads((RECORDS / "expected.json").read_text())[path.stem]
    assert repr(fit.data) == expected["data"] and list(fit.notes) == expected["notes"]
    assert fit.summary().iloc[:, 0].to_dict() == pytest.approx(expected["summary"])
    if path.stem == "cells_and_terms":  # it was saved with the rate at each cell's centre, which must be the same
        rates = np.log(pp.Fit.from_params(fit.model, fit.data, fit.params).intensity(fit.data._cells.centres).mean)
        at_centres = fit.data.counts.ravel() @ rates - np.exp(rates).mean()
        assert at_centres == pytest.approx(expected["log_likelihood"], abs=1e-6)
    elif path.stem == "gaps":  # it was saved with no events in the gap, and then gives what it gave
        assert fit.log_likelihood == pytest.approx(expected["log_likelihood"]) and "has been corrected" in repr(fit)
        fit = pp.Fit(fit._result, fit.data._replace(_left_out=fit.data.gaps), fit.method, fit.seed, fit.options)
        assert fit.model.log_likelihood(fit.data, fit.params) == pytest.approx(expected["log_likelihood"], abs=1e-6)
        assert fit.expected_count().mean == pytest.approx(expected["count"])
    elif path.stem == "planes":  # it was saved with the raster read from a resampled copy
        assert fit.log_likelihood == pytest.approx(expected["log_likelihood"]) and "has been corrected" in repr(fit)
        assert fit.expected_count().mean == pytest.approx(expected["count"], rel=1e-3)
    elif "log_likelihood" in expected:
        assert fit.model.log_likelihood(fit.data, fit.params) == pytest.approx(expected["log_likelihood"], abs=1e-6)
        # These two stored a count that took no account of the exposure, or of a rate that is constant in each bin.
        if path.stem in ("exposure", "resolution_in_bins"):
            [counts] = fit._records
            expected["count"] = np.sum(fit.intensity(counts.centres).mean.reshape(len(counts), -1) * counts.exposure)
        assert fit.expected_count().mean == pytest.approx(expected["count"])


def test_every_family_has_a_file():
    saved = {each["model"] for each in json.loads((FIXTURES / "expected.json").read_text()).values()}
    assert len(list(FIXTURES.glob("*.nc"))) >= len(saved)
    saved |= {type(pp.load(RECORDS / f"{name}.nc").model).__name__ for name in NEWER_FAMILIES}
    assert saved == set(pp.models.__all__) - {"Model", "StateSpaceModel"}


@pytest.mark.filterwarnings("ignore::ppmodels.ConvergenceWarning")
def test_an_option_that_shapes_a_prior_is_saved(tmp_path):
    model = pp.PoissonLDS(1, transition_sd=0.5)
    fit = pp.fit(model, model.simulate(STATE, (0, 60)))
    assert_same_fit(reloaded(fit, tmp_path), fit)


@pytest.mark.slow
def test_arviz_opens_the_file_and_comparisons_are_the_same(quakes, tmp_path):
    fits = {"poisson": pp.fit(pp.Poisson(), quakes, n_blocks=10), "hawkes": pp.fit(pp.Hawkes(), quakes, n_blocks=10)}
    for name, fit in fits.items():
        fit.save(tmp_path / f"{name}.nc")
    loaded = {name: pp.load(tmp_path / f"{name}.nc") for name in fits}
    assert pp.compare(loaded).equals(pp.compare(fits)) and loaded["hawkes"].data.origin == quakes.origin
    opened = az.from_netcdf(tmp_path / "hawkes.nc")
    assert np.array_equal(opened.posterior["decay"], fits["hawkes"].draws["decay"]) and len(az.summary(opened)) == 3
    assert np.array_equal(opened.log_likelihood["events"], fits["hawkes"].to_arviz(n_sim=0).log_likelihood["events"])


@pytest.mark.parametrize(
    "prior",
    [
        dist.TruncatedNormal(1.0, 2.0, low=0.0),
        dist.Chi2(3.0),
        dist.Uniform(0, 5).expand([3]).to_event(1),
        dist.TransformedDistribution(
            dist.StudentT(4.0), [dist.transforms.AffineTransform(0.0, 0.5), dist.transforms.ExpTransform()]
        ),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_priors_and_odd_labels_need_no_code(prior, tmp_path):
    data = pp.Events(
        [1, 2, 3], (0, 4), channels=["a/b", 1, "é"], channel_names=["a/b", 1, "é"], marks={"note": ["=1", "b", "c"]}
    )
    fit = pp.Fit.from_params(pp.Poisson(priors={"rate": prior}), data, {"rate": 1.0})
    loaded = reloaded(fit, tmp_path)
    assert loaded.data.channel_names == ("a/b", 1, "é") and loaded.data.marks["note"].tolist() == ["=1", "b", "c"]
    assert np.array_equal(loaded.priors["rate"].log_prob(np.ones(3)), fit.priors["rate"].log_prob(np.ones(3)))


def test_a_model_frozen_on_other_data_keeps_its_knots(coal, tmp_path):
    frozen = pp.fit(pp.Poisson(pp.bases.Polynomial(1)), coal).model
    fit = pp.fit(frozen, coal.between(1860, 1900))
    assert_same_fit(reloaded(fit, tmp_path), fit)
    thinned = pp.Fit.from_params(pp.Poisson(), pp.Poisson().simulate({"rate": 30}, ISLANDS).thin(0.7)[0], {"rate": 21})
    assert reloaded(thinned, tmp_path).data._share == 0.7


def test_functions_are_given_again_and_checked(coal, tmp_path):
    def own(events):
        rate = numpyro.sample("per/year", dist.Exponential())
        numpyro.sample("events", pp.distributions.PoissonProcess(rate), obs=events)

    for fit, model in [
        (pp.fit(own, coal), own),
        (pp.fit(pp.Poisson(covariates={"w": np.sin}), coal), pp.Poisson(covariates={"w": np.sin})),
    ]:
        assert_same_fit(reloaded(fit, tmp_path, model), fit)
        with pytest.raises(ValueError, match=r"code of your own.*pp.load\(path, model="):
            pp.load(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="not the model"):
        pp.load(tmp_path / "fit.nc", pp.Poisson(covariates={"w": np.cos}))


def test_bad_files_and_failed_writes(coal, tmp_path, monkeypatch):
    path, fit = tmp_path / "fit.nc", pp.Fit.from_params(pp.Hawkes(), coal, HAWKES)
    fit.save(path)
    whole = path.read_bytes()
    for content in (b"", whole[:100], whole[: len(whole) // 2], whole[:-10], b"time\n1\n"):
        (tmp_path / "bad.nc").write_bytes(content)
        with pytest.raises(ValueError, match="truncated"):
            pp.load(tmp_path / "bad.nc")
    (tmp_path / "bad.nc").write_bytes(whole)
    with h5netcdf.File(tmp_path / "bad.nc", "a") as file:
        file.attrs["ppmodels_format"] = 99
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        pp.load(tmp_path / "bad.nc")

    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        pp.Fit.from_params(pp.Poisson(), coal, {"rate": 1}).save(path)
    assert path.read_bytes() == whole and len(list(tmp_path.iterdir())) == 2


def test_a_file_cannot_name_code_to_run():
    from ppmodels.inference.io._objects import ObjectDecoder

    for kind in ("model", "basis", "numpyro", "data"):
        with pytest.raises(KeyError):
            ObjectDecoder({}, {})({"is": kind, "class": "eval", "arguments": {"is": "dict", "items": []}})


SAMPLERS = {
    "nuts": lambda: (pp.Hawkes(), pp.datasets.coal(), {"num_warmup": 100}),
    "field": lambda: (pp.LGCP(10), pp.datasets.coal(), {}),
    "path": lambda: (pp.PoissonLDS(1), pp.PoissonLDS(1).simulate(STATE, (0, 40)), {}),
    "parents": lambda: (
        pp.Thomas(),
        pp.Thomas().simulate({"parent_rate": 9, "mean_offspring": 6, "scale": 0.02}, SQUARE),
        {"thin": 1},
    ),
    "exchange": lambda: (pp.Strauss(7.2), pp.datasets.swedishpines(), {"thin": 1, "sweeps": 5}),
    "labels": lambda: (pp.BlockHawkes(2), pp.BlockHawkes(2).simulate(BLOCKS, (0, 60)), {"restarts": 1}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ppmodels.ConvergenceWarning")
@pytest.mark.parametrize("name", SAMPLERS)
def test_every_sampler_resumes_to_the_same_draws(name, tmp_path, monkeypatch):
    (model, data, options), record, batches = SAMPLERS[name](), Checkpoint.record, []
    options = {"num_chains": 2, "num_warmup": 40, "num_samples": 30} | options
    saving = {"checkpoint": tmp_path / "run.npz", "checkpoint_every": 1e-9}

    def interrupted(*arguments):
        record(*arguments)
        batches.append(1)
        if len(batches) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "record", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pp.fit(model, data, "mcmc", **options, **saving)
    resumed, unbroken = pp.fit(model, data, "mcmc", **options, **saving), pp.fit(model, data, "mcmc", **options)
    n_batches = len(batches)
    pp.fit(model, data, "mcmc", **options, checkpoint=tmp_path / "unbroken.npz")
    assert all(np.array_equal(values, resumed.draws[key]) for key, values in unbroken.draws.items())
    assert len(batches) == 2 * n_batches  # no batch ran twice
    with pytest.raises(ValueError, match="another run"):
        pp.fit(model, data, "mcmc", seed=1, **options, **saving)


@pytest.mark.slow
def test_resuming_after_a_kill(tmp_path, coal):
    path, options = tmp_path / "run.npz", {"num_chains": 1, "num_samples": 800, "checkpoint_every": 0.05}
    program = (
        f"import ppmodels as pp; pp.fit(pp.LGCP(10), pp.datasets.coal(), 'mcmc', checkpoint={str(path)!r}, **{options})"
    )
    with subprocess.Popen([sys.executable, "-c", program]) as child:
        while child.poll() is None and not (path.exists() and path.stat().st_size > 20_000):
            time.sleep(0.005)
        child.kill()
    assert child.returncode == -9
    resumed = pp.fit(pp.LGCP(10), coal, "mcmc", checkpoint=path, **options)
    assert np.array_equal(resumed.draws["weights"], pp.fit(pp.LGCP(10), coal, "mcmc", **options).draws["weights"])
