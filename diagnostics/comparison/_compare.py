"""Model comparison: which data are shared, and which scheme is valid for all the fits."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import ApproximationWarning, check_choice, check_integer, warn
from ppmodels._core.parallel import check_executor
from ppmodels._core.precision import in_float64
from ppmodels.data import Counts, Events, Pattern
from ppmodels.data._blocks import Blocks, default_blocks
from ppmodels.data._replicates import Records, as_given, as_records, difference
from ppmodels.diagnostics.comparison import _schemes
from ppmodels.diagnostics.comparison._ranking import ranking
from ppmodels.diagnostics.core._verdict import check_fit, check_scorable, warn_of_refits
from ppmodels.inference import Fit
from ppmodels.inference._recording import recorded_like

REPLICATES, BLOCKS, FUTURE, THINNING = "leave-one-replicate-out", "leave-one-block-out", "leave-future-out", "thinning"
# In order of preference.
SCHEMES = {
    REPLICATES: _schemes.leave_replicate_out,
    BLOCKS: _schemes.leave_block_out,
    FUTURE: _schemes.leave_future_out,
    THINNING: _schemes.thinning,
}
# With fewer, a standard error over replicates says little.
_ENOUGH_REPLICATES = 5
_LEFT_OUT = " One leaves out time in which a signal is missing. Fit the other to that one's model.observed(data)."


@in_float64
def compare(
    fits: Mapping[str, Fit],
    *,
    scheme: str | None = None,
    n_blocks: int | None = None,
    seed: int = 0,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Rank fits of the same data by how well they predict what they have not seen.

    By default the first of these schemes that is valid for all the fits is used. Refits use each fit's own method.

    ===============================  ========================================================================
    ``"leave-one-replicate-out"``    Five or more replicates.
    ``"leave-one-block-out"``        No model has a memory: Poisson and LGCP.
    ``"leave-future-out"``           Data in time. Each block after the first fifth, given all before it.
    ``"thinning"``                   Patterns, when a cluster model takes part.
    ===============================  ========================================================================

    Args:
        fits: Fits by name. Some may be of ``Events`` and others of the same events in bins.
        scheme: One of those above.
        n_blocks: The number of blocks in each record. The default is that of the fits.
        seed: For thinning.
        executor: For the refits, as for ``pp.fit_many``.
        progress: As for ``pp.fit``.

    Returns:
        A row for each fit, best first. ``elpd`` is the sum of the scores and ``se`` its standard error;
        ``elpd_diff`` is how far it lies behind the best and ``dse`` the standard error of that; ``weight`` is
        its stacking weight. ``.attrs`` holds the ``scheme``, and each fit's ``pointwise`` scores and ``refits``.

    Example:
        >>> quakes = pp.datasets.ridgecrest()
        >>> pp.compare({"poisson": pp.fit(pp.Poisson(), quakes), "hawkes": pp.fit(pp.Hawkes(), quakes)}).index[0]
        'hawkes'
    """
    check_executor(executor)
    _check_are_fits(fits)
    fits = _recorded_alike(fits)
    _check_same_data(fits)
    scheme = _chosen(fits, scheme)
    plan = _schemes.Plan(_shared_blocks(fits, n_blocks, scheme), check_integer("seed", seed, 0), executor, progress)
    found = dict(zip(fits, _schemes.run_scheme(SCHEMES[scheme], list(fits.values()), plan), strict=True))
    for name, each in found.items():
        warn_of_refits(each.converged, f"the score of {name!r}")
        if each.unreliable:
            warn(
                f"{each.unreliable} scores of {name!r} have a Pareto k over {_schemes.MAX_PARETO_K}, and a model "
                "function cannot be refitted with a gap in its data. They are likely too high.",
                ApproximationWarning,
            )
    table = ranking({name: each.pointwise for name, each in found.items()}).rename_axis(columns=scheme)
    table.attrs = {
        "scheme": scheme,
        "pointwise": {name: each.pointwise.tolist() for name, each in found.items()},
        "refits": {name: len(each.converged) for name, each in found.items()},
    }
    return table


def is_comparable(fit: Fit) -> bool:
    return fit.model.traits.has_likelihood or all(process.traits.is_cox for process in fit._processes)


def _check_are_fits(fits: Any) -> None:
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("compare needs a dict of fits by name, as in {'poisson': fit, 'hawkes': other}.")
    for fit in fits.values():
        if not is_comparable(check_fit(fit)):
            check_scorable(fit)


def _recorded_alike(fits: Mapping[str, Fit]) -> dict[str, Fit]:
    """A clock or a grid that mattered to one fit holds for the others too, so that all score the same events."""
    found = dict(fits)
    for name, fit in fits.items():
        records = given = as_records(fit.data)
        for other in fits.values():
            records = recorded_like(records, as_records(other.data))
        if any(new is not old for new, old in zip(records, given, strict=True)):
            found[name] = Fit(fit._result, as_given(records, fit.data), fit.method, fit.seed, fit.options, fit.n_blocks)
    return found


def _check_same_data(fits: Mapping[str, Fit]) -> None:
    # The most finely resolved, from which the others' bins can be made.
    first = min(fits, key=lambda name: np.mean(getattr(fits[name]._records[0], "bin_width", 0)))
    for name, fit in fits.items():
        differs = difference(_binned_like(fits[first]._records, fit._records), fit._records)
        if not differs and _regions(fits[first]) != _regions(fit):
            differs = "regions. A fit of located events is ranked only against others of the same"
        if not differs and not np.array_equal(_signals(fits[first]), _signals(fit), equal_nan=True):
            differs = "modelled outputs. For the events alone, see predictive_log_likelihood(...).poisson"
        if not differs and not _have_same_marks(fits[first], fit):
            differs = "modelled outputs. A model of marks is ranked only against others of the same marks"
        if differs:
            hint = _LEFT_OUT if difference(as_records(fits[first].data), as_records(fit.data)) is None else ""
            raise ValueError(
                f"{first!r} and {name!r} are fits of different data: they differ in their {differs}."
                + ("" if differs.startswith("modelled") else hint)
            )


def _regions(fit: Fit) -> list[Any]:
    return [getattr(record, "region", None) for record in as_records(fit.data)]


def _have_same_marks(one: Fit, other: Fit) -> bool:
    name = one._traits.marks
    if name is None or name != other._traits.marks:
        return name == other._traits.marks
    values = [[np.sort(record.marks.get(name, [])) for record in fit._records] for fit in (one, other)]
    return one._traits.has_events == other._traits.has_events and all(map(np.array_equal, *values))


def _signals(fit: Fit) -> np.ndarray:
    if not fit._traits.has_signals:
        return np.zeros(0)
    return np.append([fit._traits.has_events], np.concatenate([record.signals for record in fit._records]))


def _binned_like(records: Records, others: Records) -> Records:
    def binned(record: Any, other: Any) -> Any:
        if not isinstance(other, Counts) or any(np.ndim(getattr(each, "bin_width", 0)) for each in (record, other)):
            return record
        if not np.allclose(record.window, other.window, 1e-12, 1e-9 * other.bin_width):
            return record
        if isinstance(record, Events):
            record = record._on_clock(record._clock.by_the_wall()) if other._clock.is_wall else record
            return record._binned(record.duration / len(other))._replace(window=other.window)
        if len(record) % len(other):
            return record
        counts, mask = (each.reshape(len(other), -1, record._n_channels) for each in (record.counts, record.mask))
        exposure = record.exposure.reshape(counts.shape).sum(axis=1)
        is_whole = other._own_exposure is None  # a bin is then masked if any part of it is
        coarse = record._replace(counts=counts.sum(axis=1), mask=mask.all(axis=1) if is_whole else mask.any(axis=1))
        return coarse._replace(window=other.window, bin_width=other.bin_width, _own_exposure=exposure)

    if len(records) != len(others) or isinstance(records[0], Pattern):
        return records
    return tuple(map(binned, records, others))


def _objection(scheme: str, fit: Fit) -> str | None:
    """Why a scheme is not valid for a fit."""
    records, spatial = fit._records, isinstance(fit._records[0], Pattern)
    if scheme == THINNING:
        if not spatial or not all(process.traits.is_cox for process in fit._processes):
            return "it is not a Poisson, LGCP or cluster model of a pattern"
        return "its parents are not known" if fit.method is None and not fit.model.traits.has_likelihood else None
    if not fit.model.traits.has_likelihood:
        return "it has no tractable likelihood"
    if scheme == FUTURE:
        return "a pattern has no future" if spatial else None
    if scheme == BLOCKS:
        return (
            "it has a memory, so a block that is left out would still drive later ones"
            if fit._traits.has_memory
            else None
        )
    return (
        "there is one record"
        if len(records) < 2
        else "it has a process for each replicate"
        if len(fit._processes) > 1
        else None
    )


def _chosen(fits: Mapping[str, Fit], scheme: str | None) -> str:
    if scheme is None:
        few = len(next(iter(fits.values()))._records) < _ENOUGH_REPLICATES
        valid = [each for each in list(SCHEMES)[few:] if not any(_objection(each, fit) for fit in fits.values())]
        # A function cannot be refitted around a gap, which a random field often needs.
        stiff = FUTURE in valid and any(fit.model._is_function for fit in fits.values())
        scheme = FUTURE if stiff else (*valid, THINNING)[0]
    check_choice("scheme", scheme, SCHEMES)
    for name, fit in fits.items():
        if reason := _objection(scheme, fit):
            raise ValueError(f"The scheme {scheme!r} is not valid for {name!r}: {reason}.")
    return scheme


def _shared_blocks(fits: Mapping[str, Fit], n_blocks: int | None, scheme: str) -> Blocks:
    """With their edges on those of every fit's bins."""
    asked = {name: fit.n_blocks for name, fit in fits.items()}
    if n_blocks is None and len(set(asked.values())) > 1:
        raise ValueError(f"The fits have different blocks: n_blocks is {asked}. Give compare one n_blocks for all.")
    if n_blocks is None:
        n_blocks = next(iter(asked.values()))
    records = next(iter(fits.values()))._records
    widths: list[list[Any]] = [
        [getattr(each, "bin_width", fit.model.traits.bin_width) for each in fit._records] for fit in fits.values()
    ]
    steps = None
    if not any(np.ndim(width) for own in widths for width in own) and any(own[0] for own in widths):
        steps = [
            math.gcd(*(round(each.duration / own[k]) for own in widths if own[k])) for k, each in enumerate(records)
        ]
    blocks = default_blocks(records, n_blocks if n_blocks is None else check_integer("n_blocks", n_blocks), steps)
    if blocks.shape[1] < 3 and scheme != REPLICATES:
        raise ValueError(
            f"There are only {blocks.shape[1]} blocks in each record, and comparison needs three. Raise n_blocks, or "
            "use bin widths that share more edges."
        )
    return blocks
