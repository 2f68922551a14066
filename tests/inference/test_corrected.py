"""Fits that version 0.1.0 saved, of data that a fit of today scores otherwise or refuses.

The files are never made again. ``expected.json`` has what each fit gave before it was saved. Those named
``known_*`` hold given parameters.
"""

import json
import shutil
import zlib
from pathlib import Path

import h5py
import jax.numpy as jnp
import numpy as np
import pytest

import ppmodels as pp
from ppmodels.parameters._parameter import describe

from twins import assert_same_fit, reloaded

FOLDER = Path(__file__).parent / "corrected"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
WITH_OWN_CODE = [name for name in EXPECTED if name.startswith("own_function")]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def own_model(name, frequency=2):
    rate = pp.Poisson(covariates={"x": lambda t: jnp.sin(frequency * t)})
    return pp.Hawkes(baseline=rate) if name.endswith(("gaps", "clock")) else rate


def checksum(data):
    arrays = []
    for record in data if isinstance(data, list) else [data]:
        arrays += [getattr(record, name, None) for name in ("times", "locations", "points", "gaps")]
        arrays += [record.counts] if isinstance(record, pp.Counts) else []
    return zlib.crc32(np.concatenate([np.ravel(each) for each in arrays if each is not None]).astype("<f8").tobytes())


@pytest.mark.parametrize("name", EXPECTED)
def test_it_opens_with_the_same_draws_summary_and_data(name):
    path, expected = FOLDER / f"{name}.nc", EXPECTED[name]
    fit = pp.load(path, own_model(name) if name in WITH_OWN_CODE else None)
    with h5py.File(path) as file:
        for parameter in fit.draws.keys() - fit.model.fixed().keys():
            assert np.array_equal(fit.draws[parameter], file["posterior"][parameter])
    assert fit.summary().iloc[:, 0].to_dict() == pytest.approx(expected["summary"])
    assert {name: describe(prior) for name, prior in fit.priors.items()} == expected["priors"]
    assert checksum(fit.data) == expected["data"] and list(fit.notes) == expected["notes"]
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-9)
    assert f"log-likelihood {fit.log_likelihood:.3f}" in repr(fit)


@pytest.fixture
def other_likelihood(monkeypatch):
    """Every model scores its data lower by 1 than when it was saved."""
    monkeypatch.setattr(
        pp.models.Model, "_fingerprint", lambda model, *given: [model.log_likelihood(list(given[1]), given[0]) - 1]
    )
    monkeypatch.setattr("ppmodels.inference.io._loading._agrees_as_fitted", lambda *_: False)


def test_a_corrected_fit_says_so_and_can_be_saved_again(other_likelihood, tmp_path):
    fit = pp.load(FOLDER / "counts_finer_signal.nc")
    today = fit.model.log_likelihood(fit.data, fit.params) - 1
    assert fit.diagnostics["corrected_log_likelihood"] == pytest.approx(today) and f"{today:.3f}" in repr(fit)
    assert_same_fit(reloaded(fit, tmp_path), fit)


def test_a_likelihood_that_was_never_corrected_must_agree(other_likelihood):
    with pytest.raises(ValueError, match="does not give back the fit"):
        pp.load(FOLDER / "opened_by_events.nc")


def test_a_file_of_the_present_format_must_agree(other_likelihood, tmp_path):
    path = shutil.copy(FOLDER / "counts_finer_signal.nc", tmp_path)
    with h5py.File(path, "a") as file:
        file.attrs["ppmodels_format"] = 3
    with pytest.raises(ValueError, match="does not give back the fit"):
        pp.load(path)


@pytest.mark.parametrize("name", WITH_OWN_CODE)
def test_a_changed_function_is_noticed(name):
    with pytest.raises(ValueError, match="not the model"):
        pp.load(FOLDER / f"{name}.nc", own_model(name, frequency=2.1))


@pytest.mark.parametrize(
    ("name", "model_of"),
    [
        ("unequal_bins", lambda w: pp.Poisson(covariates={"x": lambda t: jnp.sin(w * t)})),
        ("cells", lambda w: pp.Poisson(covariates={"x": lambda x, y: jnp.sin(w * 2 * x) + y})),
        (
            "bernoulli",
            lambda w: pp.GLM(
                pp.bases.Boxcar([0, 0.5, 1.5]), covariates={"x": lambda t: jnp.sin(w * t)}, family="bernoulli"
            ),
        ),
    ],
)
def test_a_function_is_checked_by_the_likelihood_that_was_stored(name, model_of):
    assert "has been corrected" in repr(pp.load(FOLDER / f"known_{name}.nc", model_of(2.0)))
    with pytest.raises(ValueError, match="not the model"):
        pp.load(FOLDER / f"known_{name}.nc", model_of(2.01))


def test_the_rest_open_and_say_where_a_function_cannot_be_checked():
    assert "has been corrected" in repr(pp.load(FOLDER / "known_uneven_ticks.nc"))
    with pytest.warns(UserWarning, match="cannot be checked"):
        pp.load(FOLDER / "known_states.nc", pp.PoissonLDS(1, covariates={"x": lambda t: jnp.sin(2 * t)}))
    with pytest.warns(UserWarning, match="cannot be checked"):
        pp.load(FOLDER / "known_missed_pulse.nc", pp.Poisson(offset=lambda t: 9.0 * (jnp.abs(t - 20.246) < 1e-4)))
