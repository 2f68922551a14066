"""Whether ``pp.compare`` finds the model that made the data."""

import warnings
from typing import Any

import numpy as np

import ppmodels as pp

from confusion import confusion
from harness import target

SQUARE = ((0, 1), (0, 1))


def study_time() -> None:
    """20 records from each model, of about 1,000 events on (0, 500), in 25 blocks."""
    window, state = (0, 500), pp.PoissonLDS(1, bin_width=1)
    system = pp.Fit.from_params(state, pp.Events([], window), {"transition": 0.8, "loadings": 0.9, "bias": 0.3})
    makers = {
        "poisson": lambda seed: pp.Poisson().simulate({"rate": 2}, window, seed),
        "lgcp": lambda seed: pp.LGCP().simulate({"intercept": 0.3, "length_scale": 40, "field_sd": 1}, window, seed),
        "hawkes": lambda seed: pp.Hawkes().simulate(
            {"baseline": 0.8, "branching_ratio": 0.6, "decay": 5}, window, seed
        ),
        "state": lambda seed: system.simulate(1, seed)[0],
    }
    models = {"poisson": pp.Poisson(), "lgcp": pp.LGCP(50), "hawkes": pp.Hawkes()}
    fitters: dict[str, Any] = {
        name: lambda data, m=model: pp.fit(m, data, num_samples=125) for name, model in models.items()
    }
    confusion(makers, fitters | {"state": lambda data: pp.fit(state, data)}, 25)


def study_space() -> None:
    """20 patterns from each model, of about 250 points in the unit square, in 49 blocks."""
    makers = {
        "poisson": lambda seed: pp.Poisson().simulate({"rate": 250}, SQUARE, seed),
        "lgcp": lambda seed: pp.LGCP().simulate({"intercept": 5, "length_scale": 0.25, "field_sd": 1.2}, SQUARE, seed),
        "thomas": lambda seed: pp.Thomas().simulate(
            {"parent_rate": 25, "mean_offspring": 10, "scale": 0.025}, SQUARE, seed
        ),
    }
    fitters = {
        "poisson": lambda data: pp.fit(pp.Poisson(), data, num_samples=125),
        "lgcp": lambda data: pp.fit(pp.LGCP(14), data, num_samples=125),
        "thomas": lambda data: pp.fit(pp.Thomas(), data, num_chains=2, num_samples=150, num_warmup=75, thin=2),
    }
    confusion(makers, fitters, 49)


def study_shortcuts() -> None:
    """A model's lead over a constant rate as `compare` finds it, against a refit for every block."""
    from ppmodels._core.precision import in_float64
    from ppmodels.data._blocks import default_blocks
    from ppmodels.diagnostics.comparison._schemes import Plan, leave_block_out, leave_future_out

    warnings.simplefilter("ignore", pp.ApproximationWarning)
    events = pp.Hawkes().simulate({"baseline": 0.5, "branching_ratio": 0.5, "decay": 3.0}, (0, 1000))
    field = pp.LGCP().simulate({"intercept": 6, "length_scale": 0.2, "field_sd": 1.0}, SQUARE)
    cases = {
        "LGCP on coal": (leave_block_out, pp.LGCP(), pp.datasets.coal()),
        "LGCP on longleaf": (leave_block_out, pp.LGCP(20), pp.datasets.longleaf()),
        "LGCP on a simulated pattern": (leave_block_out, pp.LGCP(20), field),
        "Hawkes on 1,000 simulated events": (leave_future_out, pp.Hawkes(), events),
        "Hawkes on Ridgecrest": (leave_future_out, pp.Hawkes(), pp.datasets.ridgecrest()),
        "ETAS on Ridgecrest": (leave_future_out, pp.ETAS(detection=None), pp.datasets.ridgecrest()),
    }
    for name, (scheme, model, data) in cases.items():
        fit = pp.fit(model, data)
        blocks = default_blocks(fit._records, 40 if scheme is leave_future_out else None)
        constant = in_float64(scheme)(pp.fit(pp.Poisson(), data), Plan(blocks, 0))
        quick, slow = (in_float64(scheme)(fit, Plan(blocks, 0, always_refit=flag)) for flag in (False, True))
        leads = np.ravel(slow.pointwise - constant.pointwise)
        gap = quick.pointwise.sum() - slow.pointwise.sum()
        print(f"    {name}: gap in elpd {gap:.2f}, with {len(quick.converged)} of {len(slow.converged)} refits")
        target(f"{name}, gap over the lead's standard error", abs(gap) / leads.std() / len(leads) ** 0.5, high=0.2)
        target(f"{name}, share of the refits", len(quick.converged) / len(slow.converged), high=0.2)
