"""Cases and controls: the banded route for their odds, and the map of a relative risk."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ppmodels as pp
from ppmodels._core.precision import in_float64
from ppmodels._matrices._banded import factorised
from ppmodels.inference.gaussian._structure import LatentBlocks
from ppmodels.inference.gaussian.blocks._latent import LatentGaussian
from ppmodels.terms import Field, Linear, Smooth

RNG = np.random.default_rng(0)
TYPES = RNG.choice(["a", "b"], 60)
PEOPLE = pp.Pattern(RNG.random((60, 2)) / 2, ((0, 1), (0, 1)), types=TYPES, marks={"ill": RNG.integers(0, 2, 60)})


@pytest.mark.parametrize(
    "model",
    [
        pp.Marked(None, "type", {"risk": Field(n_basis=5), "east": Linear("x")}),
        pp.Marked(None, "ill", {"east": Smooth("x", n_basis=5, by="type")}, family="bernoulli"),
    ],
    ids=["types", "a mark of each type"],
)
@in_float64
def test_the_field_of_the_odds_is_that_of_the_program(model):
    model = model.frozen((PEOPLE,))
    field = LatentBlocks.of(model, (PEOPLE,)).blocks[0]
    x, step = RNG.normal(size=(2, field.size)) * [[0.3], [1e-5]]
    hyper = dict.fromkeys(field.hyperparameters, np.ones(()))
    value, gradient = field.likelihood(x)
    assert value == pytest.approx(model.log_likelihood(PEOPLE, field.params(x) | hyper))
    (up, up_slope), (down, down_slope) = field.likelihood(x + step), field.likelihood(x - step)
    assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-5)
    np.testing.assert_allclose(field.curvature(x) @ step, (down_slope - up_slope) / 2, atol=1e-9)
    far = 3e4 * step[None]
    assert field.remainders(x, far) == pytest.approx(LatentGaussian.remainders(field, x, far), abs=1e-9)
    covariance = factorised(field.prior(hyper).matrix + field.curvature(x)).selected_inverse()
    change = (field.curvature(x + step) - field.curvature(x - step)).inner(covariance) / 2
    assert field.curvature_slope(x, covariance) @ step == pytest.approx(change, rel=1e-4)


def test_the_map_of_a_ratio_shows_its_median():
    fit = pp.fit(pp.Additive({"east": Linear("x", by="type")}), PEOPLE, num_samples=100)
    draws = {name: np.diff(values, axis=-1).ravel() for name, values in fit.draws.items()}
    risk = fit.relative_risk("b", at=[[0.99, 0.5]])
    assert risk.median == pytest.approx(np.median(np.exp(draws["intercept"] + 0.99 * draws["east"])))
    whole = fit.relative_risk("b")
    shown = whole.plot()[0]
    assert (shown.images or shown.collections)[0].get_array().max() == pytest.approx(whole.median.max())
    assert whole.mean.max() != pytest.approx(whole.median.max())
    plt.close("all")
