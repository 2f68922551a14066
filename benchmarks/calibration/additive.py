"""Coverage of additive models."""

import warnings
from collections import defaultdict

import numpy as np

import ppmodels as pp
from ppmodels.models._life_cycle import completed
from ppmodels.terms import Factor, Field, Group, Smooth

from harness import target

SQUARE = ((0, 1), (0, 1))
CENTRES = (np.arange(20) + 0.5) / 20
N_PLOTS = 12


def _covered(draws: np.ndarray, truth: object) -> float:
    low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return float(np.mean((low <= truth) & (truth <= high)))


def _within(band: pp.inference.Band, truth: np.ndarray) -> float:
    return float(np.mean((band.lower <= truth) & (truth <= band.upper)))


def study_together() -> None:
    """Cases and controls in twelve plots, with a smooth, a factor, a group spread and a field of risk."""
    x, y = np.meshgrid(CENTRES, CENTRES, indexing="ij")
    height = pp.Raster(np.sin(9 * x + 2) * np.cos(7 * y) + 0.5 * np.sin(20 * x * y), CENTRES, CENTRES)
    blanks = [
        pp.Pattern([], SQUARE, type_names=["control", "case"], attributes={"plot": k, "soil": "abc"[k % 3]})
        for k in range(N_PLOTS)
    ]
    others = {"soil": Factor("soil"), "plot": Group("plot"), "risk": Field(by="type", n_basis=8)}
    model = pp.Additive({"height": Smooth(height), **others})
    heights = np.linspace(-1.2, 1.2, 25)
    places = np.column_stack([x[::2, ::2].ravel(), y[::2, ::2].ravel()])
    found = defaultdict(list)
    n_warned = 0
    n_fits = 150
    for seed in range(n_fits):
        rng = np.random.default_rng(seed)
        # The curve is no draw of the smooth's own prior.
        size, turn, phase = rng.uniform([0.2, 1, 0], [0.8, 3.5, 2 * np.pi])
        curve = np.sin(turn * np.append(heights, height.values) + phase) * size
        offset = pp.terms.Offset(pp.Raster(curve[len(heights) :].reshape(20, 20), CENTRES, CENTRES))
        maker = pp.Additive({"height": offset, **others}).frozen(tuple(blanks))
        truth = {"intercept": np.log([60, 30]), "soil": rng.normal(0, 0.5, 2), "plot_sd": rng.uniform(0.15, 0.8)}
        truth |= {"risk_length_scale": rng.uniform(0.25, 0.6), "risk_sd": rng.uniform(0.3, 0.8)}
        known = pp.Fit.from_params(maker, blanks, completed(maker, truth, rng))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = pp.fit(model, known.simulate(1, rng)[0], num_samples=250)
        n_warned += bool(caught)
        centred = curve[: len(heights)] - curve[len(heights) :].mean()
        found["smooth"].append(_within(fit.effect("height", heights), centred))
        found["group spread"].append(_covered(fit.draws["plot_sd"], truth["plot_sd"]))
        found["factor"].append(_covered(fit.draws["soil"], truth["soil"]))
        risk = known.relative_risk("case", at=places, threshold=1).mean
        found["relative risk"].append(_within(fit.relative_risk("case", at=places), risk))
    print(f"  {n_warned} of {n_fits} warned")
    for name, shares in found.items():
        target(f"{name}, coverage", np.mean(shares), 0.85, 0.95)


def study_sharp_changes() -> None:
    """Five trials of 15 s at about 10 events a second, with a slow wave or with a response of 0.2 s."""
    warnings.simplefilter("ignore", pp.ApproximationWarning)
    model = pp.Additive({"cue": Smooth("t")})

    def outcomes(truth: pp.Poisson, n_fits: int) -> np.ndarray:
        found = []
        for seed in range(n_fits):
            rng = np.random.default_rng(seed)
            fit = pp.fit(model, [truth.simulate({}, (0, 15), rng) for _ in range(5)])
            is_warned = any("too smooth" in note for note in fit.notes)
            band, peak = fit.intensity([6.35]), pp.Fit.from_params(truth, fit.data, {}).intensity([6.35]).mean
            is_held = (band.lower < peak).item() and (peak < band.upper).item()
            found.append([is_warned, pp.diagnostics.smoothed_residuals(fit, seed=seed).rejected, is_held])
        return np.mean(found, axis=0)

    warned, rejected, held = outcomes(pp.Poisson(lambda t: 10 * np.exp(0.5 * np.sin(t / 2))), 100)
    target("a wave, share that warn", warned, high=0.02)
    target("a wave, share whose residuals are rejected", rejected, high=0.1)
    warned, rejected, held = outcomes(pp.Poisson(lambda t: 10 + 70 * np.exp(-0.5 * ((t - 6.35) / 0.07) ** 2)), 40)
    target("a response, share that warn", warned, high=0.05)
    target("a response, share whose residuals are rejected", rejected, high=0.15)
    target("a response, coverage of its peak", held, 0.8, 1)
