"""Dated data have dates on their axes, whose coordinates stay the record's own numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ppmodels as pp

WINDOW = ("2021-03-01", "2021-03-06")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def dated(unit, **options):
    seconds = np.random.default_rng(0).integers(5 * 86400, size=60)
    return pp.Events(np.datetime64(WINDOW[0]) + seconds.astype("timedelta64[s]"), WINDOW, unit=unit, **options)


def ticks_of(axis):
    axis.figure.canvas.draw()
    return {label.get_text(): place for label, place in zip(axis.get_ticklabels(), axis.get_ticklocs(), strict=True)}


def known(model, params, events):
    return pp.Fit.from_params(model, events, params)


def hawkes(events):
    return known(pp.Hawkes(), {"baseline": 0.5, "branching_ratio": 0.2, "decay": 1.0}, events)


def two_states(events):
    return known(pp.HiddenMarkov(2), {"rates": [0.2, 1.0], "switching_rates": [[0, 0.1], [0.1, 0]]}, events)


AXES = {
    "intensity": lambda events: hawkes(events).plot().xaxis,
    "declustering": lambda events: hawkes(events).decluster().plot().xaxis,
    "residuals": lambda events: pp.diagnostics.smoothed_residuals(hawkes(events)).plot().xaxis,
    "states": lambda events: two_states(events).states().plot()[1].xaxis,
    "effect": lambda events: pp.fit(pp.Additive({"trend": pp.terms.Linear("t")}), events).effect("trend").plot().xaxis,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AXES)
def test_the_third_of_march_is_48_hours_in(name):
    axis = AXES[name](dated("h"))
    assert ticks_of(axis)["03"] == pytest.approx(48) and axis.get_label_text() == "date (UTC)"


def test_the_colours_of_a_map_are_dated():
    events = dated("D", locations=np.full((60, 2), 0.5), region=((0, 1), (0, 1)))
    assert ticks_of(events.plot_map().figure.axes[1].yaxis)["03"] == pytest.approx(2)


def test_lags_and_plain_numbers_have_no_dates():
    model = pp.Additive({"own": pp.terms.History(pp.bases.Boxcar([0, 1, 2]))})
    fit = known(model, {"intercept": 0.0, "own": np.zeros((1, 2))}, dated("h"))
    assert fit.effect("own").plot().get_xlabel() == "lag (hours)"
    assert hawkes(pp.Events([1.0], (0, 5), unit="s")).plot().get_xlabel() == "time (s)"
