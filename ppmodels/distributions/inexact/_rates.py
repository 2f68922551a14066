"""With no memory, each event takes one of its candidates in proportion to the rate there."""

import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._candidates import Candidates
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions.poisson._process import PoissonProcess
from ppmodels.distributions.poisson._rates import ConstantRate


def rates_at(process: PointProcess, candidates: Candidates) -> np.ndarray:
    """In each event's own channel, by event and candidate. A single column stands for equal ones."""
    records, codes = candidates.records, candidates.codes
    if not isinstance(process, PoissonProcess):
        values = process.intensities(records, candidates.as_places(candidates.rows))
    elif isinstance(process._rate, ConstantRate):
        return np.broadcast_to(np.asarray(process._rate.rate, np.float64), process.n_channels)[codes, None]
    else:
        rate = process._rate_on(records)
        if "features" not in candidates.kept:
            features = rate.features_in(records, candidates.as_places(candidates.rows))
            candidates.kept["features"] = pad(features, repeat=True)
        values = rate.values(candidates.kept["features"])
    by_event = np.asarray(values)[: len(codes) * candidates.size].reshape(len(codes), candidates.size, -1)
    return by_event[np.arange(len(codes)), :, codes]


def chosen_by(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A column of each row, in proportion to its weight."""
    totals = np.cumsum(weights, axis=1)
    return np.sum(totals[:, :-1] < rng.random((len(totals), 1)) * totals[:, -1:], axis=1)


def blur(process: PointProcess, candidates: Candidates) -> float:
    """The share of the variance of the log rate that lies among each event's own candidates.

    A regression on places that were spread evenly loses about that share of its slopes, whatever their size.
    """
    if process.traits.is_uniform or not process.traits.has_intensity:
        return 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(rates_at(process, candidates))
    logs = logs[np.isfinite(logs).all(axis=1)]
    if not len(logs) or logs.var() < 1e-20:
        return 0.0
    return float(logs.var(axis=1, ddof=1).mean() / logs.var())
