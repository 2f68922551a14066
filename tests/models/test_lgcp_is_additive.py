"""``LGCP`` is short for an ``Additive`` model with a ``Field``."""

import sys

import numpy as np
import numpyro.distributions as dist
import pytest

import ppmodels as pp
from ppmodels.terms import Field, Linear

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*too coarse")]
SQUARE = ((0, 1), (0, 1))


def east(x, y):
    return x


def engine_calls(model, data):
    """The fit, and the functions of the engine and its matrices that it ran."""
    calls = set()

    def note(frame, event, _):
        module = frame.f_globals.get("__name__", "")
        if event == "call" and module.startswith(("ppmodels.inference.gaussian", "ppmodels._matrices")):
            calls.add((module, frame.f_code.co_name))

    pp.fit(model, data)  # so that nothing is left to compile
    sys.setprofile(note)
    try:
        return pp.fit(model, data), calls
    finally:
        sys.setprofile(None)


@pytest.mark.parametrize("data", [pp.datasets.coal(), pp.datasets.redwood()], ids=["time", "space"])
def test_the_like_additive_model_runs_the_same_code(data):
    scale, sd = dist.LogNormal(np.log(0.3 * data.domain.measure), 0.5), dist.Exponential(1.0)
    level = {"intercept": dist.Normal(2.0, 3.0)}
    short, short_calls = engine_calls(pp.LGCP(8, priors=level | {"length_scale": scale, "field_sd": sd}), data)
    priors = level | {"field_length_scale": scale, "field_sd": sd}
    long, long_calls = engine_calls(pp.Additive({"field": Field(n_basis=8)}, priors=priors), data)
    assert short.route == long.route and isinstance(short.model.terms["field"], Field)
    assert len(short_calls) > 40 and short_calls == long_calls
    assert short.params["length_scale"] == pytest.approx(long.params["field_length_scale"], rel=1e-3)
    np.testing.assert_allclose(short.params["weights"].ravel(), long.params["field"].ravel(), atol=1e-3)


def test_its_effects_add_up_to_its_log_intensity():
    pattern = pp.datasets.redwood()
    fit = pp.fit(pp.LGCP(8, {"east": east}), pattern)
    assert isinstance(fit.model.terms["coef"], Linear)
    at = pattern.domain.uniform(20, np.random.default_rng(0))
    one = pp.Fit.from_params(fit.model, pattern, fit.params)
    field = one.effect("field", at).mean
    slope = one.effect("east", at[:, 0]).mean
    np.testing.assert_allclose(fit.params["intercept"] + field + slope, np.log(one.intensity(at).mean), atol=1e-6)
    assert len(fit.plot_effects().axes) >= 2


def test_each_type_has_a_field_of_its_own():
    rng = np.random.default_rng(0)
    west, north = rng.beta([1, 1], [3, 1], (300, 2)), rng.beta([1, 3], [1, 1], (150, 2))
    pattern = pp.Pattern(np.vstack([west, north]), SQUARE, types=["west"] * 300 + ["north"] * 150)
    fit = pp.fit(pp.LGCP(6), pattern)
    at = np.array([[0.2, 0.3], [0.2, 0.8], [0.6, 0.8]])
    truth = {"west": 900 * (1 - at[:, 0]) ** 2, "north": 450 * at[:, 1] ** 2}
    band = fit.intensity(at, level=0.99)
    for k, name in enumerate(pattern.type_names):
        assert (band.lower[:, k] < truth[name]).all() and (truth[name] < band.upper[:, k]).all()
    assert fit.effect("field", at).mean.shape == (3, 2)
