"""Slow, obvious versions of the fast routines."""

import numpy as np

HAWKES = {"baseline": 0.5, "branching_ratio": 0.5, "decay": 1.0}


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
