"""One simulated field, fitted by default against GPBoost, and sampled against PyMC with nutpie."""

from collections.abc import Callable
from typing import Any

import numpy as np

from harness import measure, target

Side = Callable[[], dict[str, Any]]
SIDE = 32
LENGTH_SCALE = 0.2
SQUARE = ((0, 1), (0, 1))


def centres() -> np.ndarray:
    axis = (np.arange(SIDE) + 0.5) / SIDE
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)


def simulated(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The counts in the cells, and their true log rates: a Matérn 3/2 field of sd 1, with 1,000 points expected."""
    rng, at = np.random.default_rng(seed), centres()
    distances = np.sqrt(3) * np.linalg.norm(at[:, None] - at, axis=-1) / LENGTH_SCALE
    field = np.linalg.cholesky((1 + distances) * np.exp(-distances)) @ rng.standard_normal(len(at))
    log_rates = field + np.log(1000 / np.exp(field).mean())
    return rng.poisson(np.exp(log_rates) / len(at)), log_rates


def _pattern(counts: np.ndarray) -> Any:
    import ppmodels as pp

    return pp.Pattern(np.repeat(centres(), counts, axis=0), SQUARE).bin(SIDE)


def _hyperparameters(length_scale: Any, sd: Any) -> dict[str, Any]:
    return {"length_scale": np.asarray(length_scale), "sd": np.asarray(sd)}


def ppmodels_default(counts: np.ndarray) -> Side:
    import ppmodels as pp

    def run() -> dict[str, Any]:
        fit = pp.fit(pp.LGCP(20), _pattern(counts))
        return {"log_rates": np.log(pp.Fit.from_params(fit.model, fit.data, fit.params).intensity(centres()).mean)}

    return run


def _gpboost(counts: np.ndarray, **options: Any) -> Side:
    import gpboost

    at, ones = centres(), np.ones((len(counts), 1))

    def run() -> dict[str, Any]:
        model = gpboost.GPModel(gp_coords=at, cov_function="matern", cov_fct_shape=1.5, likelihood="poisson", **options)
        model.fit(y=counts, X=ones)
        found = model.predict(gp_coords_pred=at, X_pred=ones, predict_response=False)
        return {"log_rates": found["mu"] + np.log(len(at))}

    return run


def gpboost_exact(counts: np.ndarray) -> Side:
    return _gpboost(counts)


def gpboost_vecchia(counts: np.ndarray) -> Side:
    return _gpboost(counts, gp_approx="vecchia")


def ppmodels_mcmc(counts: np.ndarray) -> Side:
    import ppmodels as pp

    def run() -> dict[str, Any]:
        draws = pp.fit(pp.LGCP(20), _pattern(counts), "mcmc").draws
        return _hyperparameters(draws["length_scale"], draws["field_sd"])

    return run


def nutpie_hsgp(counts: np.ndarray) -> Side:
    """With our priors. Its compiling is not timed."""
    import nutpie
    import pymc as pm

    with pm.Model() as model:
        length_scale, sd = pm.LogNormal("length_scale", np.log(1 / 6), 1), pm.Exponential("sd", 1)
        process = pm.gp.HSGP(m=[20, 20], c=1.5, cov_func=sd**2 * pm.gp.cov.Matern32(2, ls=length_scale))
        waves, sds = process.prior_linearized(X=centres())
        field = waves.eval() @ (sds * pm.Normal("noise", size=400))
        pm.Poisson("counts", pm.math.exp(pm.Normal("intercept", 0, 2.5) + field), observed=counts)
    compiled = nutpie.compile_pymc_model(model)

    def run() -> dict[str, Any]:
        draws = nutpie.sample(compiled, chains=4, cores=2, draws=1000, seed=0, progress_bar=False).posterior
        return _hyperparameters(draws["length_scale"], draws["sd"])

    return run


def study_default() -> None:
    """About 1,000 points counted on a 32 by 32 grid: three fields, each fitted and read at the cells."""
    ratios, errors = [], []
    for seed in range(3):
        counts, truth = simulated(seed)
        ours = measure(ppmodels_default, counts)
        peers = [measure(side, counts, peer=True, repeats=1) for side in (gpboost_exact, gpboost_vecchia)]
        peer = min(peers, key=lambda each: each.warm)
        ratios.append(peer.warm / ours.warm)
        errors.append([np.sqrt(np.mean((each.answer["log_rates"] - truth) ** 2)) for each in (ours, peer)])
    print(f"  Root mean square errors of the log rate, ours and the peer's: {np.round(errors, 3).tolist()}")
    target("error over GPBoost's", np.divide(*np.mean(errors, axis=0)), high=1)
    target("times faster than GPBoost, at the least", min(ratios), low=5)


def study_sampled() -> None:
    """The first of those, by four chains of 1,000 draws. The time includes the warm-up."""
    import arviz as az

    counts = simulated(0)[0]
    rates = []
    for timing in measure(ppmodels_mcmc, counts, repeats=1), measure(nutpie_hsgp, counts, peer=True, repeats=0):
        rates.append(min(float(az.ess(draws)) for draws in timing.answer.values()) / timing.warm)
        means = {name: draws.mean().round(3).item() for name, draws in timing.answer.items()}
        print(f"  {timing.name}: {rates[-1]:.0f} effective draws a second of the slower hyperparameter; {means}")
    target("times nutpie's effective draws a second", rates[0] / rates[1], low=5)
