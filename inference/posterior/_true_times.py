"""Whether the step of a clock matters to a fitted model, and the true times of events that were rounded to it."""

import numpy as np

from ppmodels.data import Events
from ppmodels.data._replicates import Records, flattened, total_count, total_exposure
from ppmodels.data._ticks import detected_step
from ppmodels.models import Model
from ppmodels.parameters._parameter import Params

# Shares of a kernel that fall within one step: enough to allow for when the step is given, and to warn of when not.
_WORTH_ALLOWING_FOR = 0.02
_WORTH_A_WARNING = 0.1
_MANY_TIES = 0.02
# A rate with no memory is bent only by a step that is a good part of its window.
_FEW_STEPS = 25


def redrawn(model: Model, params: Params, records: Records, sweeps: int, rng: np.random.Generator) -> Records | None:
    """With the rounded times drawn again within their steps; or None if some process cannot do that."""
    found = list(records)
    for process, own in model.sites(params, records):
        for k in own:
            if _is_rounded(records[k]) and len(records[k]):
                found[k] = process.redrawn_times(records[k], sweeps, rng)
    return None if any(each is None for each in found) else tuple(found)


def _is_rounded(record: object) -> bool:
    return isinstance(record, Events) and record.resolution is not None


def _share_within(model: Model, params: Params, records: Records, step: float) -> float:
    """How much of the effect of an event is over within one step. For an unknown shape, of the usual interval."""
    shares = [0.0]
    for process, _ in model.sites(params, records):
        if (share := process.memory_within(step)) is not None:
            shares.append(share)
        elif process.traits.has_memory and not process.traits.has_state:
            shares.append(step * total_count(records) / total_exposure(flattened(records)).max())
    return max(shares)


def step_matters(model: Model, params: Params, records: Records) -> bool:
    """For a step that was given."""
    steps = [record.resolution for record in records if _is_rounded(record)]
    return bool(steps) and _share_within(model, params, records, max(steps)) > _WORTH_ALLOWING_FOR


def unstated_step(records: Records) -> float | None:
    """The step of a clock that the times lie on, though no resolution was given."""
    if not isinstance(records[0], Events):
        return None
    return detected_step([record.times for record in records if not _is_rounded(record)])


def step_advice(model: Model, params: Params, records: Records) -> tuple[str, ...]:
    step = unstated_step(records)
    if step is None:
        return ()
    share = _share_within(model, params, records, step)
    ties = sum(np.count_nonzero(np.diff(record.times) == 0) for record in records) / total_count(records)
    width = model.traits.bin_width
    if width:
        ticks = width / step
        matters = ticks < _FEW_STEPS and abs(ticks - round(ticks)) > 1e-3
    elif share:
        matters = share > _WORTH_A_WARNING or ties > _MANY_TIES
    else:
        matters = (
            ties > 0 and not model.traits.is_uniform and max(each.duration for each in records) < _FEW_STEPS * step
        )
    if not matters:
        return ()
    if share and not width and share < _WORTH_A_WARNING * _MANY_TIES:
        return (
            f"{ties:.1%} of the events have the same time as the one before, on a clock that is fine for this model. "
            "Equal times do not act on each other. Look for rows that are repeated, or units that share spikes. If the "
            f"times were rounded down, give the events resolution={step:.6g}.",
        )
    return (
        f"The times lie on a clock with a step of {records[0]._clock.with_unit(f'{step:.6g}')}, which is not short at "
        f"this model's time scale, so the fit is biased. If they were rounded down to it, give the events "
        f"resolution={step:.6g}.",
    )
