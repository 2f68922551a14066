"""The nested Laplace approximation against exact sampling, simulated fields and held-out spikes."""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS

import ppmodels as pp

from harness import shared_file, target

warnings.filterwarnings("ignore", message=".*too coarse")


def log_rates(draws: dict[str, Any], window: Any, at: np.ndarray) -> np.ndarray:
    """Shape (draws, places)."""
    shape = draws["weights"].shape[np.ndim(draws["intercept"]) :]
    design = pp.bases.Tensor(*map(pp.bases.BSpline, shape)).over(window).design(at, sparse=True)
    return np.reshape(draws["intercept"], (-1, 1)) + np.reshape(draws["weights"], (-1, design.shape[1])) @ design.T


def report_agreement(label: str, data: Any, approximate: Any, exact: Any) -> None:
    bounds = np.atleast_2d(data.window)
    at = np.random.default_rng(0).uniform(bounds[:, 0], bounds[:, 1], (400, len(bounds)))
    ours, theirs = log_rates(approximate, bounds, at), log_rates(exact, bounds, at)
    gaps = np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)
    target(f"{label}: largest gap of log-intensity means, in sd", gaps.max(), high=0.2)
    target(f"{label}: mean ratio of sds", np.mean(ours.std(axis=0) / theirs.std(axis=0)), 0.9, 1.1)


def study_against_nuts() -> None:
    """Laplace against NumPyro's own NUTS on the declared model."""
    for name, model in [("coal", pp.LGCP()), ("longleaf", pp.LGCP(14))]:
        data = getattr(pp.datasets, name)()
        fit = pp.fit(model, data, num_samples=2500)
        with jax.enable_x64(True):
            sampler = MCMC(
                NUTS(fit.model, target_accept_prob=0.9), num_warmup=500, num_samples=3000, progress_bar=False
            )
            sampler.run(jax.random.key(0), data)
        report_agreement(name, data, fit.draws, jax.device_get(sampler.get_samples()))


def study_coverage() -> None:
    """Pointwise 90% bands of the default model, over 100 fields each that were drawn on a much finer basis."""
    settings = {
        "time": ((0, 100), 300, {"intercept": 1.0, "length_scale": 10.0, "field_sd": 0.8}),
        "plane": (((0, 1), (0, 1)), 48, {"intercept": 6.0, "length_scale": 0.2, "field_sd": 0.8}),
    }
    for name, (window, n_basis, params) in settings.items():
        rng, bounds, covered = np.random.default_rng(0), np.atleast_2d(window), []
        # The exact Matérn covariance, built here so that the study does not lean on the prior that it tests.
        basis = pp.bases.Tensor(*[pp.bases.BSpline(n_basis)] * len(bounds)).over(bounds)
        lags = np.sqrt(3) * np.linalg.norm(basis.greville[:, None] - basis.greville, axis=2) / params["length_scale"]
        root = params["field_sd"] * np.linalg.cholesky((1 + lags) * np.exp(-lags) + 1e-9 * np.eye(len(lags)))
        for seed in range(100):
            weights = root @ rng.standard_normal(len(root))
            data = pp.LGCP(n_basis).simulate(params | {"weights": weights}, window, seed=rng)
            at = rng.uniform(bounds[:, 0], bounds[:, 1], (200, len(bounds)))
            truth = np.exp(params["intercept"] + basis.design(at, sparse=True) @ weights)
            band = pp.fit(pp.LGCP(), data, seed=seed, num_samples=250).intensity(at)
            covered.append(np.mean((band.lower <= truth) & (truth <= band.upper)))
        target(f"coverage, {name}", float(np.mean(covered)), 0.87, 0.93)


def study_forecasts() -> None:
    """90% intervals of the count over the next window length and the next ten, for 100 exact Matérn fields."""
    step = 0.5
    centres = np.arange(step / 2, 1100, step)
    lags = np.sqrt(3) * np.abs(centres[:, None] - centres) / 8
    root = 0.7 * np.linalg.cholesky((1 + lags) * np.exp(-lags) + 1e-8 * np.eye(len(lags)))
    rng = np.random.default_rng(0)
    covered: dict[int, list[bool]] = {200: [], 1100: []}
    for seed in range(100):
        times = np.repeat(centres, rng.poisson(4 * step * np.exp(root @ rng.standard_normal(len(root)))))
        times = times + rng.uniform(-step / 2, step / 2, len(times))
        fit = pp.fit(pp.LGCP(30), pp.Events(times[times < 100], (0, 100)), seed=seed, num_samples=100)
        for until, hits in covered.items():
            low, high = np.quantile(rng.poisson(fit.expected_count((100, until)).draws), [0.05, 0.95])
            hits.append(low <= np.sum((times > 100) & (times < until)) <= high)
    for until, hits in covered.items():
        target(f"coverage of the count until {until}", float(np.mean(hits)), 0.83, 0.97)


def study_place_fields() -> None:
    """linear_track units with 100 or more spikes: fields over (x, y) from the first half, scored on the second."""
    spikes = pp.read_events(shared_file("linear_track_spikes.csv"), window=(4396, 6366), channel="unit")
    track = pd.read_csv(shared_file("linear_track_position.csv"))
    model, gains, counts = pp.LGCP(20, over=pp.Signal(track["time"], track[["x", "y"]])), [], []
    for name in spikes.channel_names:
        unit = spikes.channel(name).between(4433, 5372)
        if len(unit) >= 100:
            past, future = unit.split(4902.5)
            field = pp.diagnostics.predictive_log_likelihood(pp.fit(model, past, num_samples=32), future).total
            # The best constant rate in hindsight, which no prediction of a constant can beat.
            constant = len(future) * (np.log(len(future) / future.duration) - 1)
            gains.append(field - constant)
            counts.append(len(future))
    print("  gains in log-likelihood:", np.round(gains).astype(int).tolist())
    target("share of units that beat a constant rate", float(np.mean(np.array(gains) > 0)), low=0.8)
    target("gain in bits a spike", sum(gains) / sum(counts) / np.log(2), low=0.1)
