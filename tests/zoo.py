"""Every model, on small data that suit it. The data are made when a test first asks for them."""

import functools

import numpy as np
import numpyro
import numpyro.distributions as dist

import ppmodels as pp
from ppmodels.terms import Factor, Group, History, Linear, Smooth

from twins import SQUARE


class SelfCorrecting(pp.distributions.PointProcess):
    def __init__(self, growth, drop):
        super().__init__()
        self.growth, self.drop = growth, drop

    def log_intensity(self, events, at):
        return self.growth * at - self.drop * np.searchsorted(events.times, at)


def self_correcting(events):
    growth = numpyro.sample("growth", dist.LogNormal(0, 1))
    drop = numpyro.sample("drop", dist.LogNormal(0, 1))
    numpyro.sample("events", SelfCorrecting(growth, drop), obs=events)


PAIR = {"baseline": [0.5, 0.3], "branching_ratio": [[0.3, 0.2], [0.4, 0.2]], "decay": 2.0}
CLUSTERS = {"parent_rate": 12, "mean_offspring": 6, "scale": 0.03}
BLOCKS = {"baseline": [0.5] * 4, "branching_ratio": [[0.3, 0.02], [0.02, 0.3]], "decay": 5, "blocks": [0, 1, 0, 1]}
AFTERSHOCKS = {"baseline": 0.5, "productivity": 0.03, "alpha": 1.2, "c": 0.02, "p": 1.3}
NEARBY = {"baseline": 12.0, "branching_ratio": 0.5, "decay": 4.0, "scale": 0.04}
STATE = {"transition": 0.8, "loadings": [[0.9], [0.7], [-0.6]], "bias": 1.0}
UP_AND_DOWN = {"rates": [[0.5, 1.0], [4.0, 3.0]], "transition": [[0.9, 0.1], [0.2, 0.8]]}
BURSTS = {"rates": [1.5, 15.0], "switching_rates": [[0, 0.3], [0.6, 0]]}
SIGNAL = {"signal_loadings": [[1.0]], "signal_bias": 0.0, "signal_noise": 0.5}


def simulated(model, params, window):
    return model, lambda: model.simulate(params, window)


def trials():
    rates = [4, 6, 5, 9, 12, 8]
    records = [pp.Poisson().simulate({"rate": rate}, (0, 10), seed=rate) for rate in rates]
    return [each.with_attributes(trial=k, side=["left", "right"][k // 3]) for k, each in enumerate(records)]


WITH_LIKELIHOOD = {
    "poisson": (pp.Poisson(), pp.datasets.coal),
    "regression": (
        pp.Poisson(pp.bases.BSpline(4), {"wave": np.sin}),
        lambda: [pp.Poisson().simulate({"rate": [8, 15]}, (0, end), seed=end) for end in (10, 6)],
    ),
    "binned": (pp.Poisson(pp.bases.Polynomial(1)), lambda: pp.datasets.coal().bin(1)),
    "spatial poisson": (pp.Poisson(covariates={"x": lambda x, y: x}), pp.datasets.amacrine),
    "lgcp": (pp.LGCP(10), pp.datasets.coal),
    "spatial lgcp": (pp.LGCP(5, priors={"length_scale": 60.0}), pp.datasets.swedishpines),
    "additive": (
        pp.Additive({"time": Smooth("t", n_basis=6), "side": Factor("side"), "trial": Group("trial")}),
        trials,
    ),
    "groups": (pp.Additive({"trial": Group("trial")}), trials),
    "history": (pp.Additive({"own": History(pp.bases.Boxcar([0, 0.1, 0.3])), "t": Linear("t")}), trials),
    "marked": (
        pp.Marked(pp.Poisson(), "diameter", {"east": Linear("x")}, family="gamma"),
        lambda: pp.datasets.longleaf(),
    ),
    "two channels": simulated(pp.Hawkes(), PAIR, (0, 300)),
    "glm": (pp.GLM(pp.bases.Boxcar([0, 0.25, 0.5]), "identity"), lambda: pp.Hawkes().simulate(PAIR, (0, 4000))),
    "hawkes": (pp.Hawkes(), pp.datasets.ridgecrest),
    "etas": simulated(pp.ETAS(0, priors={"c": 0.02, "p": 1.3}), AFTERSHOCKS, (0, 150)),
    "located hawkes": (
        pp.Hawkes(space="gaussian"),
        lambda: pp.Hawkes(space="gaussian").simulate(NEARBY, (0, 12), region=SQUARE),
    ),
    "blocks": simulated(pp.BlockHawkes(2), BLOCKS, (0, 150)),
    "poisson lds": simulated(pp.PoissonLDS(1), STATE, (0, 120)),
    "gaussian lds": simulated(pp.GaussianLDS(1), STATE | {"signal_noise": 0.4}, (0, 120)),
    "hybrid lds": simulated(pp.HybridLDS(1), STATE | SIGNAL, (0, 120)),
    "renewal": simulated(pp.Renewal("gamma"), {"mean": 0.5, "shape": 3.0}, (0, 60)),
    "modulated renewal": simulated(
        pp.Renewal("weibull", terms={"wave": Linear(np.sin)}), {"mean": 0.3, "shape": 1.5, "wave": 0.5}, (0, 40)
    ),
    "semi-markov": (pp.SemiMarkov(), lambda: pp.Hawkes().simulate(PAIR, (0, 150))),
    "hidden markov": simulated(pp.HiddenMarkov(2), UP_AND_DOWN, (0, 400)),
    "modulated poisson": simulated(pp.HiddenMarkov(2), BURSTS, (0, 50)),
    "self-correcting": (self_correcting, lambda: SelfCorrecting(1.0, 0.5).simulate((0, 40))),
}
WITHOUT_LIKELIHOOD = {
    "thomas": (pp.Thomas({"x": lambda x, y: x}), lambda: pp.Thomas().simulate(CLUSTERS | {"scale": 0.02}, SQUARE)),
    "matern": simulated(pp.MaternCluster(), CLUSTERS, SQUARE),
    "neyman-scott": simulated(pp.NeymanScott(dist.Gamma(2.0, 2.0)), CLUSTERS | {"scale": 0.02}, SQUARE),
    "strauss": (pp.Strauss(7.2), pp.datasets.swedishpines),
    "geyer": simulated(pp.Geyer(0.05, 2), {"activity": 50.0, "interaction": 1.4}, SQUARE),
    "two types": simulated(
        pp.Strauss([[0.07, 0.04], [0.04, 0.07]]), {"activity": 80.0, "interaction": [[0.3, 0.8], [0.8, 0.3]]}, SQUARE
    ),
    "hardcore": (pp.Hardcore(0.06), lambda: [pp.datasets.cells()] * 2),
    "area": (pp.AreaInteraction(3.5), pp.datasets.swedishpines),
    "determinantal": (pp.Determinantal(), pp.datasets.swedishpines),
}


def model_of(name):
    return (WITH_LIKELIHOOD | WITHOUT_LIKELIHOOD)[name][0]


@functools.cache
def case(name):
    model, make_data = (WITH_LIKELIHOOD | WITHOUT_LIKELIHOOD)[name]
    return model, make_data()


def methods_of(name):
    return getattr(model_of(name), "methods", ("laplace", "mle", "em", "mcmc", "svi"))
