"""A fit refuses to answer once a function in its model computes something else."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ppmodels as pp
from ppmodels.terms import Linear

SETTINGS = SimpleNamespace(period=7.0)
EVENTS = pp.Events([1.0, 2.5, 6.0], (0, 10))
SQUARE = (0, 1), (0, 1)
HAWKES = {"branching_ratio": 0.2, "decay": 1.0}


def wave(t, *others):
    return np.sin(t / SETTINGS.period)


def program(events):
    rate = numpyro.sample("rate", dist.LogNormal())
    numpyro.sample("events", pp.distributions.PoissonProcess(rate * SETTINGS.period), obs=events)


CASES = {
    "baseline": (pp.Hawkes(baseline=pp.Additive({"wave": Linear(wave)})), EVENTS, {"intercept": 0, "wave": 1} | HAWKES),
    "attribute": (pp.Poisson(covariates=["w"]), EVENTS.with_attributes(w=wave), {"intercept": 0, "coef": [1]}),
    "glm": (
        pp.GLM(pp.bases.Boxcar([0, 1]), covariates={"wave": wave}),
        EVENTS,
        {"baseline": 1, "weights": -1, "coef": [1]},
    ),
    "counts": (pp.Poisson(offset=wave), EVENTS.bin(1.0), {"intercept": 0}),
    "marks": (
        pp.Marked(None, "size", {"wave": Linear(wave)}),
        pp.Pattern([[0.2, 0.4]], SQUARE, marks={"size": [1.0]}),
        {"mark_intercept": 0, "wave": 1, "mark_sd": 1},
    ),
    "located": (
        pp.Additive({"wave": Linear(wave)}),
        pp.Events([0.5], (0, 1), locations=[[0.5, 0.5]], region=SQUARE),
        {"intercept": 0, "wave": 1},
    ),
    "clusters": (
        pp.Thomas(covariates={"wave": wave}),
        pp.Pattern([[0.2, 0.4]], SQUARE),
        {"parent_rate": 5, "mean_offspring": 2, "scale": 0.05, "coef": [1]},
    ),
    "intensity": (pp.Poisson(lambda t, a: a + jnp.sqrt(t / SETTINGS.period), priors={"a": 1.0}), EVENTS, {}),
    "program": (program, EVENTS, {"rate": 1.0}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_changed_global_is_refused_until_it_is_put_back(name, monkeypatch):
    fit = pp.Fit.from_params(*CASES[name])
    with monkeypatch.context() as patch:
        patch.setattr(SETTINGS, "period", 3.0)
        for ask in (fit.simulate, fit.intensity, fit.to_arviz, lambda: pp.diagnostics.count_check(fit)):
            with pytest.raises(ValueError, match="other values than when it was fitted"):
                ask()
    assert len(fit.simulate()) == 1
