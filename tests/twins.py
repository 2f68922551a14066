"""Slow, obvious versions of the fast routines, and what several tests share."""

import numpy as np
import pandas as pd
import shapely

import ppmodels as pp
from ppmodels.data._replicates import as_records, difference

HAWKES = {"baseline": 0.5, "branching_ratio": 0.5, "decay": 1.0}
SQUARE = ((0, 1), (0, 1))
L_SHAPE = shapely.box(0, 0, 1, 1) - shapely.box(0.5, 0.5, 1, 1)
# Slanted edges, a hole and an island.
ISLANDS = shapely.MultiPolygon(
    [
        shapely.Polygon([(0, 0), (1, 0.1), (0.8, 0.9), (0.4, 0.6), (0.1, 1)], [[(0.3, 0.2), (0.6, 0.25), (0.4, 0.45)]]),
        shapely.Polygon([(1.05, 0.3), (1.4, 0.4), (1.1, 0.8)]),
    ]
)


def hawkes_intensity(at, times, baseline, branching_ratio, decay, xp=np):
    lags = np.subtract.outer(at, times)
    return baseline + branching_ratio * decay * xp.sum((lags > 0) * xp.exp(-decay * np.abs(lags)), axis=-1)


def hawkes_compensator(at, events, baseline, branching_ratio, decay, xp=np):
    lags = np.maximum(np.subtract.outer(at, events.times), 0)
    return baseline * (at - events.window[0]) + branching_ratio * xp.sum(1 - xp.exp(-decay * lags), axis=-1)


def hawkes_log_likelihood(events, baseline, branching_ratio, decay, xp=np):
    theta = baseline, branching_ratio, decay, xp
    logs = xp.log(hawkes_intensity(events.times, events.times, *theta))
    return xp.sum(logs) - hawkes_compensator(np.float64(events.window[1]), events, *theta)


def reloaded(fit, folder, model=None):
    fit.save(folder / "fit.nc", log_likelihood=False)
    return pp.load(folder / "fit.nc", model)


def assert_same_fit(one, other):
    assert repr(one) == repr(other) and one.options == other.options and one.draws.keys() == other.draws.keys()
    assert all(np.array_equal(values, other.draws[name]) for name, values in one.draws.items())
    pd.testing.assert_frame_equal(one.summary(latent=True), other.summary(latent=True))
    records = [as_records(each.simulate(1)[0]) for each in (one, other)]
    assert difference(one._records, other._records) is None and difference(*records) is None
    if other._traits.has_intensity and "GaussianLDS" not in repr(other):
        bands = [each._thinned(2).intensity(other._records[0]._places[:5]) for each in (one, other)]
        assert np.array_equal(bands[0].mean, bands[1].mean)
