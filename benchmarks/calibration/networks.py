"""Bands and envelopes on a network of streets."""

import warnings

import numpy as np

import ppmodels as pp

from harness import target

FIELD = {"intercept": 1.0, "length_scale": 1.5, "field_sd": 1.0}


def town() -> pp.LinearNetwork:
    """A jittered grid of 8 by 8 corners, with a fifth of its streets left out."""
    rng = np.random.default_rng(0)
    index = np.arange(64).reshape(8, 8)
    vertices = np.column_stack(np.divmod(index.ravel(), 8)) + rng.uniform(-0.2, 0.2, (64, 2))
    pairs = (index[:-1], index[1:]), (index[:, :-1], index[:, 1:])
    edges = np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
    return pp.LinearNetwork(vertices, edges[rng.random(len(edges)) > 0.2])


def study_bands() -> None:
    """The default LGCP's bands at 100 places, for about 400 points. The true field is on a mesh of its own."""
    warnings.simplefilter("ignore")
    streets = town()
    places = streets.uniform(100, np.random.default_rng(1))
    blank = pp.Pattern(places, streets)
    prior = pp.Fit.from_prior(pp.LGCP(1000, priors=FIELD), blank, num_samples=100)
    covered = []
    warned = 0
    for seed in range(100):
        params = {name: values[0, seed] for name, values in prior.draws.items()}
        truth = pp.Fit.from_params(prior.model, blank, params)
        rates = truth.intensity(places).mean
        fit = pp.fit(pp.LGCP(), truth.simulate(1, seed=seed)[0], seed=seed, num_samples=100)
        band = fit.intensity(places)
        covered.append((band.lower <= rates) & (rates <= band.upper))
        warned += bool(fit.notes)
    print(f"  100 fits, {warned} with a warning")
    target("network LGCP bands", float(np.mean(covered)), 0.85, 0.95)


def study_envelope() -> None:
    """The envelope of K under a fitted constant rate, for 400 Poisson patterns and 50 from the field."""
    warnings.simplefilter("ignore")
    streets = town()

    def is_rejected(pattern: pp.Pattern, seed: int) -> bool:
        fit = pp.fit(pp.Poisson(), pattern, seed=seed, num_samples=50)
        return pp.diagnostics.envelope(fit, "K", n_sim=39, seed=seed).rejected

    flat = [is_rejected(pp.Poisson().simulate({"rate": 1.5}, streets, [2, seed]), seed) for seed in range(400)]
    target("network envelope, level", float(np.mean(flat)), 0.03, 0.07)
    uneven = [is_rejected(pp.LGCP(300).simulate(FIELD, streets, [3, seed]), seed) for seed in range(50)]
    target("  power", float(np.mean(uneven)), low=0.8)
