"""How data were recorded, as far as their times and places show it: on a clock, on a grid, or at junctions.

All real data are rounded somehow. A fit reads them as rounded where that matters to its model, and its ``data`` then
say so, as if ``resolution=`` or ``accuracy=`` had been given. Elsewhere they are left exactly as they are.
"""

import numpy as np

from ppmodels.data import Counts, Events, Pattern
from ppmodels.data._candidates import has_inexact_places, has_rounded_times
from ppmodels.data._replicates import Records, flattened, total_count, total_exposure
from ppmodels.data.core._accuracy import Accuracy, detected_grid, grid_explains, junction_of, repeats_of
from ppmodels.data.core._ticks import coarseness, detected_step, explains_ties, is_regular, is_uneven
from ppmodels.inference.inexact._true_records import WORTH_DRAWING, blur_of, visible_blur
from ppmodels.models import Model
from ppmodels.models._observed import spread
from ppmodels.parameters._parameter import Params

# A step or a cell that is a smaller share than this of the mean interval, or of the window's side, is not looked into.
_FINEST_STEP = 1e-3
_FINEST_CELL = 2e-4
# Stamped times are biased by about half the share of a kernel that lies within a step. This is a sixth of a standard
# error, when it is multiplied by the root of the number of events.
_VISIBLE_SHARE = 0.5
# A GLM's likelihood on stamped times is right to the second order.
_VISIBLE_SHARE_OF_A_BASIS = 0.1
_MANY_TIES = 0.02
_MANY_AT_THE_END = 5
# Repeats drive a fit if each point has so many others at its very place, on average, and there are so many in all.
_MANY_AT_ONE_PLACE = 0.1
_FEWEST_REPEATS = 4
_MANY_AT_JUNCTIONS = 0.2
# A user's function is taken to have a field if one of its parameters is so long.
_WEIGHTS_OF_A_FIELD = 25
# For a model that cannot draw true places, they may be off by this share of the distance between neighbours.
_NEGLIGIBLE_MOVE = 0.2


def unstated_step(records: Records) -> float | None:
    """The step of a clock that the times lie on, though no resolution was given."""
    if not isinstance(records[0], Events):
        return None
    unstated = [record for record in records if record._ticks is None]
    sequences = [record.times for record in unstated]
    step = detected_step(sequences)
    if step is None and len(unstated) > 1:  # records of an event or two show it by their first waits
        sequences = [np.append(record.window[0], record.times) for record in unstated]
        step = detected_step(sequences)
    return None if step is None or all(is_regular(times, step) for times in sequences) else step


def on_clock(records: Records, step: float) -> Records | None:
    """With that resolution where none was given; or None if some times are off its ticks."""
    found = tuple(record if has_rounded_times(record) else record._on_ticks(step) for record in records)
    return found if all(map(has_rounded_times, found)) else None


def on_coarse_clock(records: Records, has_ties: bool = False) -> Records | None:
    """On their clock, if it is coarse beside the intervals, or is why a model that allows no ties has met some."""
    step = unstated_step(records)
    if step is None:
        return None
    matters = explains_ties(records, step) if has_ties else coarseness(records, step) > WORTH_DRAWING
    return on_clock(records, step) if matters else None


def as_recorded(model: Model, records: Records, params: Params | None) -> Records | None:
    """With a clock or a grid that matters to a frozen model, before or after a fit; or None if there is none.

    Raises:
        ValueError: If places repeat for no reason that can be allowed for, and would drive the fit.
    """
    if model.traits.is_uniform:
        return None
    if params is None:
        _check_last_ticks(records)
    return _with_places(model, records, params) or _with_clock(model, records, params)


def _check_last_ticks(records: Records) -> None:
    """The step of a stamp at the window's very end lies beyond the window. Many such would pile up in the last one."""
    for record in filter(has_rounded_times, records):
        end, step = record.window[1], record.resolution
        count = np.count_nonzero(record.times > end - step / 100)
        if count >= _MANY_AT_THE_END and not record._ticks.are_spread:
            raise ValueError(
                f"The times lie on a clock with a step of {record._clock.with_unit(f'{step:.6g}')}, and {count} are "
                f"stamped at the window's very end, {record._clock.show(end)}. If times were rounded down, as dates "
                "are, end the window one step later. If they were rounded up, take one step off them."
            )


def _with_clock(model: Model, records: Records, params: Params | None) -> Records | None:
    step = unstated_step(records)
    if step is None:
        return None
    n = total_count(records)
    in_a_step = step * n / total_exposure(flattened(records)).max()
    if model.traits.bin_width:
        return on_clock(records, step) if is_uneven(model.traits.bin_width / step, n) else None
    if in_a_step < _FINEST_STEP and (params is None or not model.traits.has_memory):
        return None
    found = on_clock(records, step)
    if found is None or (params is None and model.traits.has_memory):
        return None
    visible = min(WORTH_DRAWING, _VISIBLE_SHARE / np.sqrt(n)) if model.traits.has_memory else visible_blur(records)
    if _bins_its_ticks(model):
        visible = _VISIBLE_SHARE_OF_A_BASIS
    share = _blur(model, _with_accuracy(found, None), params)
    has_ties = _share_tied(records) > _MANY_TIES and share > WORTH_DRAWING / 10 and model.traits.has_memory
    return found if share > visible or has_ties else None


def _with_places(model: Model, records: Records, params: Params | None) -> Records | None:
    places = _places_of(model, records)
    if places is None:
        return None
    plane = records[0] if isinstance(records[0], Pattern) else records[0]._plane
    points = np.vstack(places)
    if any(record._accuracy is not None for record in records):
        return None if params is not None else _on_stated_grid(records, points, plane)
    is_driven = params is None and _can_collapse(model) and _repeats_drive(records, places)
    if plane._region.is_network:
        at_junctions = np.mean(np.concatenate([junction_of(each._region, each.points) for each in records]) >= 0)
        found = Accuracy("junctions", np.zeros(1)) if at_junctions > _MANY_AT_JUNCTIONS else None
        is_explained = True
    else:
        found = detected_grid(points, plane)
        is_explained = found is not None and is_driven and grid_explains(found, points, plane)
    if is_driven and (found is None or not is_explained):
        raise ValueError(_about_repeats(model, places))
    if found is None or (
        found.kind == "grid" and (np.ptp(found.reach, axis=0) < _FINEST_CELL * plane._region.sides).all()
    ):
        return None
    read = _with_accuracy(records, found)
    in_space = tuple(each._replace(_ticks=None) if isinstance(each, Events) else each for each in read)
    return read if is_driven or _blur(model, in_space, params) > visible_blur(records) else None


def _places_of(model: Model, records: Records) -> list[np.ndarray] | None:
    """If the model describes them, and they are as they were written down."""
    first = records[0]
    is_pattern = isinstance(first, Pattern) and first._cells is None
    if not is_pattern and not (first._plane is not None and model._has_places):
        return None
    if first._recorded is not None or not total_count(records):
        return None
    return [record.points if is_pattern else record.locations for record in records]


def _on_stated_grid(records: Records, points: np.ndarray, plane: Pattern) -> Records | None:
    """A stated distance that is about half a cell of the grid that the places lie on means that cell."""
    stated = records[0]._accuracy
    if stated is None or stated.kind != "distance" or stated.sites is not None or plane._region.is_network:
        return None
    grid = detected_grid(points, plane._replace(crs=None))
    if grid is None or not 0.45 <= stated.reach[0] / np.ptp(grid.reach, axis=0).max() <= 1:
        return None
    return _with_accuracy(records, grid)


def _with_accuracy(records: Records, accuracy: Accuracy | None) -> Records:
    return tuple(record._with_accuracy(accuracy) for record in records)


def _can_collapse(model: Model) -> bool:
    """Whether it learns a distance, which can shrink onto repeated places."""
    if model.traits.has_memory or not model.traits.has_likelihood:
        return True
    if model._is_function:
        return any(np.prod(each.shape) >= _WEIGHTS_OF_A_FIELD and not each.is_derived for each in model.parameters)
    return any(term.gaussian_sites and term._uses_coordinates for term in model._predictor.terms)


def _repeats_drive(records: Records, places: list[np.ndarray]) -> bool:
    """Points of two types at one place say nothing of either's own pattern, but events excite across channels."""
    if isinstance(records[0], Pattern):
        places = [np.column_stack([record.points, record._codes]) for record in records]
    counts = np.concatenate([repeats_of(own) for own in places])
    return np.sum(counts - 1) >= _FEWEST_REPEATS and np.sum(counts * (counts - 1)) > _MANY_AT_ONE_PLACE * counts.sum()


def _about_repeats(model: Model, places: list[np.ndarray]) -> str:
    counts = np.concatenate([repeats_of(own) for own in places])
    return (
        f"{counts[counts > 1].sum()} of the {counts.sum()} points lie at the very same place as another, up to "
        f"{counts.max()} at one, and {model!r} would shrink onto those repeated places. If they were moved to a "
        "centre, such as a postcode's, give the data accuracy=, the distance within which each true place lies. If "
        "they are repeat visits or repeated rows, keep one for each site: pattern.distinct(apart=a site's size)."
    )


def _blur(model: Model, records: Records, params: Params | None) -> float:
    """Before a fit, with small effects of every shape that its terms can take."""
    if params is None:
        if model._is_function or not model.traits.has_likelihood or model.traits.has_memory:
            return 0.0
        rng = np.random.default_rng(0)
        params = {
            each.name: np.ones(each.shape) if each.lower > -np.inf else 1e-3 * rng.standard_normal(each.shape)
            for each in model.parameters
        }
    return blur_of(model, params, spread(records) if _bins_its_ticks(model) else model._observed_records(records))


def _bins_its_ticks(model: Model) -> bool:
    """Whether it has a basis of lags, and so would take the counts in each step."""
    return model.traits.has_memory and Counts in model.traits.kinds


def check_is_resolved(model: Model, records: Records, can_draw: bool) -> None:
    """Refuse what spread records cannot tell a model."""
    step = max((record.resolution for record in records if has_rounded_times(record)), default=0)
    cycle = min((term.cycle for term in model._predictor.readers), default=np.inf)
    if cycle < 2 * step:
        raise ValueError(
            f"The times lie on a clock with a resolution of {records[0]._clock.with_unit(f'{step:.6g}')}, so they say "
            f"nothing of a cycle of {cycle:.6g}. Leave that term out."
        )
    inexact = [record for record in records if has_inexact_places(record) and len(record) > 1]
    if can_draw or not inexact:
        return
    from scipy.spatial import KDTree

    moved = np.mean([np.linalg.norm(each.points - each._recorded, axis=1).mean() for each in inexact])
    apart = np.mean([np.median(KDTree(each.points).query(each.points, 2)[0][:, 1]) for each in inexact])
    if moved > _NEGLIGIBLE_MOVE * apart:
        raise ValueError(
            f"The places are rounded or inexact ({inexact[0]._accuracy}), by about {moved:.3g} where neighbours are "
            f"{apart:.3g} apart, and this fit of {model!r} rests on the exact distances between them. Poisson, LGCP "
            'and Additive allow for that, and so do cluster models under "mcmc" and "em".'
        )


def _share_tied(records: Records) -> float:
    return sum(np.count_nonzero(np.diff(record.times) == 0) for record in records) / max(total_count(records), 1)


def advice_on_ties(model: Model, records: Records) -> tuple[str, ...]:
    """For a model with a memory, if many times are equal though their clock is fine."""
    if not isinstance(records[0], Events) or not model.traits.has_memory or model.traits.has_state:
        return ()
    share = _share_tied(records)
    if share <= _MANY_TIES:
        return ()
    return (
        f"{share:.1%} of the events have the same time as the one before, and no coarse clock explains it. Equal times "
        "do not act on each other. Look for rows that are repeated, or units that share spikes.",
    )


def recorded_like(records: Records, fitted: Records) -> Records:
    """Other data, read as those of a fit were, where they say nothing themselves and lie on the same clock."""
    like = fitted[0]
    if type(like) is not type(records[0]):
        return records
    if has_rounded_times(like) and (like.unit == records[0].unit):
        records = on_clock(records, like.resolution) or records
    if like._accuracy is None or like._accuracy.sites is not None:
        return records
    if any(
        each._accuracy is not None or each.crs != like.crs or type(each.domain) is not type(like.domain)
        for each in records
    ):
        return records
    return _with_accuracy(records, like._accuracy)
