"""Simulation-based calibration of every exact sampler, in short runs. A p-value under 0.01 is a miss."""

from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist

import ppmodels as pp

from harness import target

SQUARE = pp.Pattern([], ((0, 1), (0, 1)))


def around(median: float, spread: float = 0.3) -> Any:
    return dist.LogNormal(np.log(median), spread)


def calibrated(model: Any, like: Any, n_sim: int, **options: Any) -> float:
    options = {"num_chains": 1, "num_samples": 400, "n_sim": n_sim} | options
    result = pp.diagnostics.simulation_based_calibration(model, like, "mcmc", **options)
    print(f"    {result!r}")
    return result.p_value


class Doubled(pp.Hawkes):
    """Counts its likelihood twice."""

    def program(self, packed: Any) -> dict[str, Any]:
        params = self.sample_parameters()
        with numpyro.handlers.scale(scale=2.0):
            numpyro.sample("events", self.process(params), obs=packed)
        return params


def study_nuts() -> None:
    """NUTS on a Hawkes model, and the same with its likelihood doubled."""
    priors, like = (
        {"baseline": around(1), "branching_ratio": dist.Beta(4, 4), "decay": around(3)},
        pp.Events([], (0, 100)),
    )
    target("NUTS", calibrated(pp.Hawkes(priors=priors), like, 200, num_warmup=200), low=0.01)
    target("a doubled likelihood", calibrated(Doubled(priors=priors), like, 100, num_warmup=200), high=0.001)


def study_field() -> None:
    """The sampler for an LGCP."""
    priors = {"intercept": dist.Normal(0, 0.5), "length_scale": around(25), "field_sd": around(0.8)}
    target("LGCP", calibrated(pp.LGCP(10, priors=priors), pp.Events([], (0, 100)), 100, num_warmup=75), low=0.01)


def study_path() -> None:
    """The sampler for a state-space model: two states, four channels and 100 bins."""
    model = pp.PoissonLDS(2, priors={"loadings": dist.Normal(0, 0.6), "bias": dist.Normal(1, 0.3)})
    target("PoissonLDS", calibrated(model, pp.Counts(np.ones((100, 4)), 1), 100, num_warmup=75), low=0.01)


def study_parents() -> None:
    """Birth and death for a Thomas model."""
    model = pp.Thomas(priors={"parent_rate": around(15), "mean_offspring": around(5), "scale": around(0.03)})
    target("Thomas", calibrated(model, SQUARE, 100, num_warmup=100, thin=8), low=0.01)


def study_exchange() -> None:
    """The exchange algorithm for a Strauss model."""
    model = pp.Strauss(0.07, priors={"activity": around(80), "interaction": dist.Beta(3, 3)})
    target("Strauss", calibrated(model, SQUARE, 100, num_warmup=30, num_samples=200, thin=2), low=0.01)


def study_labels() -> None:
    """The sampler for a block Hawkes model. Labels can be exchanged, so the ratios are not ranked."""
    model = pp.BlockHawkes(2, priors={"baseline": around(0.5), "branching_ratio": dist.Beta(2, 16), "decay": around(4)})
    like = pp.Events([], (0, 60), channel_names=range(4))
    options = {"num_warmup": 75, "num_samples": 200, "restarts": 1, "parameters": ["baseline", "decay"]}
    target("BlockHawkes", calibrated(model, like, 100, **options), low=0.01)
