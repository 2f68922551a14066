"""Whether an inexact record blurs what a process describes, and the sampler of its true times and places."""

from typing import Any

import numpy as np

from ppmodels.data._candidates import Candidates
from ppmodels.data.core._ticks import coarseness
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions.excitation._self_exciting import SelfExciting
from ppmodels.distributions.inexact import _excited, _in_blocks, _rates, _renewed
from ppmodels.distributions.marked._process import MarkedProcess
from ppmodels.distributions.renewal._process import RenewalProcess


def blur(process: Any, candidates: Candidates) -> float:
    """The share of the process's structure that lies within the steps of the clock, or the cells of the places."""
    process = _of_events(process)
    if process is None or not process.traits.has_likelihood or process.traits.has_state:
        return 0.0
    if not process.traits.has_memory:
        return _rates.blur(process, candidates)
    in_time = 0.0
    if candidates.step:
        known = process.memory_within(candidates.step)
        in_time = coarseness(candidates.records, candidates.step) if known is None else known
    linear = process._excitation
    if not isinstance(linear, SelfExciting):
        return in_time
    return max(in_time, _rates.blur(linear.baseline, candidates), _excited.share_in_cells(linear, candidates))


def rechosen(process: Any, candidates: Candidates, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Which candidate each event takes, after a sweep that leaves their distribution given the process as it is."""
    process = _of_events(process)
    if process is None:
        return chosen
    if not process.traits.has_memory:
        return _rates.chosen_by(_rates.rates_at(process, candidates), rng)
    if isinstance(linear := process._excitation, SelfExciting):
        return _excited.rechosen(linear, candidates, chosen, rng)
    if isinstance(process, RenewalProcess):
        return _renewed.rechosen(process, candidates, chosen, rng)
    return _in_blocks.rechosen(process, candidates, chosen, rng)


def mean_log_ratios(process: Any, candidates: Candidates) -> np.ndarray | None:
    """With no memory: for each event, the log of its mean rate over its candidates, less that at the first."""
    process = _of_events(process)
    if process is None or process.traits.has_memory:
        return None
    rates = _rates.rates_at(process, candidates)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.log(rates.mean(axis=1) / rates[:, 0]), posinf=0.0)


def is_costly(process: Any) -> bool:
    """Whether a sweep evaluates its whole likelihood several times."""
    process = _of_events(process)
    if process is None or not process.traits.has_memory:
        return False
    return not isinstance(process._excitation, SelfExciting) and not isinstance(process, RenewalProcess)


def _of_events(process: Any) -> PointProcess | None:
    return process.ground if isinstance(process, MarkedProcess) else process
