"""An integral that is hard is refined until it is right, or refused."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import ppmodels as pp
from ppmodels._core.precision import in_float64
from ppmodels.terms import Linear

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_steep_term_is_refined_where_it_peaks():
    tent = pp.Signal([0, 50, 51, 52, 100], [-1.0, -1, 0, -1, -1])
    found = pp.Additive({"x": Linear(tent)}).log_likelihood(pp.Events([51], (0, 100)), {"intercept": 9.0, "x": 600.0})
    assert found == pytest.approx(9 - 2 * np.exp(9) / 600, abs=0.01)


def test_a_brief_pulse_that_holds_no_event():
    model = pp.Additive({"on": Linear(lambda t: np.abs(t - 0.3123) < 3e-6)})
    found = model.log_likelihood(pp.Events([0.2, 0.7], (0, 1)), {"intercept": 0.0, "on": np.log(1e6)})
    assert found == pytest.approx(-7, abs=0.01)


@pytest.mark.slow
def test_a_thin_strip_that_holds_no_event():
    def road(x, y):
        return np.abs(y - 0.37 * x - 0.3123) < 1e-5

    plants = pp.Pattern([[0.2, 0.9], [0.7, 0.1]], ((0, 1), (0, 1)))
    found = pp.Poisson(covariates={"road": road}).log_likelihood(plants, {"intercept": 0.0, "coef": [np.log(1e5)]})
    assert found == pytest.approx(-3, abs=0.01)


class Flickering(pp.distributions.PointProcess):
    def log_intensity(self, events, at):
        return jnp.where(np.sin(1234.5 * at) > 0.99, 8.0, 0.0)


@in_float64
def test_a_users_intensity_with_untold_jumps_is_refused():
    with pytest.raises(ValueError, match=r"does not settle.*breaks\(events\)"):
        Flickering()._needed_resolution((pp.Events([1, 2, 3], (0, 10)),))


def test_a_glm_that_the_finest_panels_cannot_follow_is_refused():
    model = pp.GLM(pp.bases.Boxcar([0, 1]), covariates={"x": lambda t: np.sin(1e6 * t**2)})
    with pytest.raises(ValueError, match="does not settle|too rough"):
        model.log_likelihood(pp.Events([1, 2, 3], (0, 10)), {"baseline": 1.0, "weights": [[0.0]], "coef": [9.0]})


def test_a_search_whose_quadrature_is_always_off_is_refused(monkeypatch):
    monkeypatch.setattr("ppmodels.inference.core._search.refined", lambda model, *_: model)
    with pytest.raises(ValueError, match="does not settle"):
        pp.fit(pp.Poisson(priors={"rate": dist.LogNormal(0, 1)}), pp.Events([1, 2, 3], (0, 10)))
