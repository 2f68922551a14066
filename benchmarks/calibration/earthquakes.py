"""The EarthquakeNPP benchmark, and forecasts of real catalogues."""

import warnings
from typing import Any

import numpy as np

import ppmodels as pp

import quakes
from harness import SHARED, target

# The sizes of the background's basis were chosen on the validation periods.
SPLINES = {"SanJac_10": 60, "ComCat_25": (50, 58)}
FUTURES = 100


def fitted(name: str, has_field: bool) -> tuple[pp.Fit, Any, dict[str, Any]]:
    """To the training and validation periods, as the benchmark's own model is. Also the test period."""
    warnings.simplefilter("ignore")
    events, about = quakes.catalogue(name)
    dates = about["dates"]
    options: dict[str, Any] = {"edge_correction": False}
    if has_field:
        options = {"baseline": pp.Additive({"map": pp.terms.Field(over=["x", "y"], n_basis=SPLINES[name])})}
    model = pp.ETAS(about["completeness_magnitude"], space="power_law", taper=True, detection=None, **options)
    fit = pp.fit(model, events.between(dates["train_start"], dates["test_start"], history=True))
    return fit, events.between(dates["test_start"], dates["test_end"]), about


def gain(label: str, fit: pp.Fit, test: Any, about: dict[str, Any]) -> float:
    """For each event, over the published score. As there, the parameters are fixed at their estimates."""
    score = pp.diagnostics.predictive_log_likelihood(pp.Fit.from_params(fit.model, fit.data, fit.params), test)
    temporal, spatial = score.temporal / len(test), score.spatial / len(test)
    print(
        f"  {label}: temporal {temporal:.4f}, spatial {spatial:.4f}; converged {fit.converged}; {fit.notes}", flush=True
    )
    return temporal + spatial - about["etas"]["tll"] - about["etas"]["sll"]


def study_own_model() -> None:
    """Our fit of the benchmark's own model: a constant background, and no edge correction."""
    for name in SPLINES:
        target(f"{name}, gain for each event", gain(name, *fitted(name, False)), -0.005, 0.005)


def study_comcat() -> None:
    """With a field as the background, and the edge correction."""
    target("ComCat, gain for each event", gain("ComCat_25", *fitted("ComCat_25", True)), low=0.05)


def study_sanjac() -> None:
    """The same on SanJac, and then a forecast of each day of its test years, given all earlier events."""
    fit, test, about = fitted("SanJac_10", True)
    target("SanJac, gain for each event", gain("SanJac_10", fit, test, about), low=0.05)
    whole = quakes.catalogue("SanJac_10")[0]
    rng = np.random.default_rng(0)
    rows = []
    for day in np.arange(*test.window):
        futures = fit.forecast(day + 1, FUTURES, seed=int(day), history=whole.between(whole.window[0], day))
        counts = np.where(futures.is_exploded, np.inf, list(map(len, futures)))
        observed = len(whole.between(day, day + 1))
        low, high = np.quantile(counts, [0.05, 0.95], method="inverted_cdf")
        # Counts are whole, so an interval holds more than its level. A rank with its ties broken at random does not.
        rank = (np.sum(counts < observed) + rng.random() * (1 + np.sum(counts == observed))) / (FUTURES + 1)
        # pyCSEP's number test rejects if either of these shares is under 0.025.
        passes = min(np.mean(counts >= observed), np.mean(counts <= observed)) >= 0.025
        rows.append([low <= observed <= high, 0.05 < rank < 0.95, passes])
    held, ranked, passed = np.mean(rows, axis=0)
    print(f"  Of {len(rows)} days, the 90% interval holds {held:.1%}, and the number test passes {passed:.1%}.")
    target("  share of ranks in the central 90%", ranked, 0.85, 0.95)


def study_ridgecrest() -> None:
    """The week from a day after the main shock, in which 190 shocks of magnitude 3 or more came."""
    quakes.published()
    events = pp.read_events(
        SHARED / "quakes" / "ridgecrest_2019_m3.csv", window=("2019-07-01", "2020-01-01"), marks="magnitude"
    )
    fit = pp.fit(pp.ETAS(3.0, detection="blind_time"), events.between("2019-07-01", "2019-07-07T03:20"))
    week = fit.forecast("2019-07-14T03:20").table().loc["all"]
    target("lower end of the 90% interval", week["5%"], high=190)
    target("upper end", week["95%"], 190, 1000)
