"""Earthquakes of the San Jacinto fault and of all California, as EarthquakeNPP has them.

The catalogues are from Stockman, Lawson and Werner. With a field as its background, ETAS should beat their own fit of
it on the test years.
"""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import shapely

import ppmodels as pp
from ppmodels.terms import Field

QUAKES = Path(__file__).resolve().parents[2] / "shared" / "quakes"
CATALOGUES = json.loads((QUAKES / "reference.json").read_text())["earthquakenpp"]["catalogues"]


def fitted(name: str, **options: object) -> tuple[pp.Fit, pp.Events, dict]:
    about = CATALOGUES[name]["published"]
    dates, region = about["dates"], shapely.Polygon(about["polygon_lon_lat"])
    window = dates["auxiliary_start"], dates["test_end"]
    events = pp.read_events(
        QUAKES / CATALOGUES[name]["file"], window=window, marks="magnitude", region=region, project=True
    )
    model = pp.ETAS(about["completeness_magnitude"], space="power_law", taper=True, detection=None, **options)
    fit = pp.fit(model, events.between(dates["train_start"], dates["test_start"], history=True))
    print(name, *str(fit).splitlines()[:3], sep="\n")
    return fit, events.between(dates["test_start"], dates["test_end"]), about["etas"]


def at_estimate(fit: pp.Fit, test: pp.Events) -> float:
    return pp.diagnostics.predictive_log_likelihood(pp.Fit.from_params(fit.model, fit.data, fit.params), test).total


_, axes = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
for ax, name in zip(axes, ("SanJac_10", "ComCat_25"), strict=True):
    fit, test, published = fitted(name, baseline=pp.Additive({"map": Field(over=["x", "y"])}))
    gain = at_estimate(fit, test) / len(test) - published["tll"] - published["sll"]
    print(f"It gains {gain:.3f} for each test event.")
    fit.effect("map").plot(ax)
    assert gain > 0.05
plt.savefig("california_long.png")
