"""The integral of a fit's intensity over a region, which may reach beyond the window."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.errors import check_choice, check_probability
from ppmodels.data import Counts, Events, Pattern
from ppmodels.data._replicates import Records
from ppmodels.domains._region import overlap
from ppmodels.domains._stretches import merged
from ppmodels.inference.posterior._band import Estimate, replicate_of
from ppmodels.inference.posterior._draws import at_places, flat_draws, per_record
from ppmodels.inference.posterior._predict import usual_exposure
from ppmodels.models._life_cycle import refined

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

# A smaller share of a region outside the window is rounding error.
_SLIVER = 1e-9


def expected_count(fit: "Fit", region: Any, level: float, replicate: int, clip: bool | None) -> Estimate:
    check_choice("clip", clip, (None, True, False))
    check_probability("level", level)
    count = _in_space if isinstance(replicate_of(fit, replicate), Pattern) else _in_time
    totals, clipped = count(fit, region, replicate, clip)
    return replace(Estimate.of(totals, level), clipped=clipped, _replicate=replicate if len(fit._records) > 1 else None)


def _in_space(fit: "Fit", window: Any, replicate: int, clip: bool | None) -> tuple[np.ndarray, float]:
    """The count for each draw, and the share of the region that was left out."""
    record = fit._records[replicate]
    region = record._region if window is None else record._own_region(window)
    inside = region if window is None else overlap(region, record._region)
    if record._region.is_network and inside is not None and not region.is_network:
        region = inside  # a window of the plane stands for the lines within it
    outside = 1.0 if inside is None else 1 - inside.volume / region.volume
    if outside < _SLIVER:
        outside = 0.0
    is_whole = outside > 0 and not clip
    if inside is None and not is_whole:
        raise ValueError(f"{region!r} does not overlap the window, {record._region!r}, so clip=True leaves nothing.")
    if is_whole and clip is None and any(term.is_thinning for term in fit.model._predictor.readers):
        raise ValueError(
            f"{100 * outside:.3g}% of the region was not searched. For the number of points there, seen or not, use "
            "fit.abundance; for the number seen in the part that was searched, clip=True."
        )
    empty = record._like(np.zeros((0, record.dim)))._replace(_region=region if is_whole else inside)
    if window is not None:
        empty = empty._replace(_cells=None)
    parts = (empty,) * len(fit._records)
    if fit._traits.is_local:
        fit = fit._with_model(fit.model._refitted_to(fit._records), fit._records)
    fit = _beyond_window(fit, parts) if is_whole else fit._covering(parts)
    found = per_record(
        fit, parts, flat_draws(fit), [1] * len(parts), lambda process, own: process._integrals(parts[: len(own)])
    )
    return np.concatenate([part[replicate][:, 0] for part in found]), 0.0 if is_whole else outside


def _in_time(fit: "Fit", interval: Any, replicate: int, clip: bool | None) -> tuple[np.ndarray, float]:
    records = fit._records
    record = records[replicate]
    ends = np.array(record.window) if interval is None else record._clock.numbers(interval, "region")
    if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise ValueError(f"region must be (start, end), finite and increasing; got {interval!r}.")
    inside = np.clip(ends, *record.window)
    clipped = 0.0
    if clip:
        if inside[0] == inside[1]:
            raise ValueError(f"{interval!r} does not overlap the window of {record!r}.")
        clipped = float(1 - np.ptp(inside) / np.ptp(ends))
        ends = inside
    if np.array_equal(ends, inside):
        fit = fit._covering(records)
    elif fit._traits.has_memory:
        raise ValueError(
            f"region must be inside the window of {record!r}; got {interval!r}. Beyond it, the intensity depends on "
            "events that were not observed. Count the events in the futures of fit.forecast."
        )
    elif record._in_space:
        blank = record._like(np.zeros(0))._replace(window=tuple(ends.tolist()), _history=None, _unscored=None)
        records = (blank._replace(_gaps=merged(record.gaps, blank.window)),) * len(records)
        fit = _beyond_window(fit, records)
    else:
        blank = Events([], tuple(ends))._replace(_clock=record._clock, _attributes=record._attributes)
        records = (blank._without(record.gaps) if isinstance(record, Events) else blank,) * len(records)
        fit = _beyond_window(fit, records)
    cuts, shares = _exposed_shares(record, ends)
    at = [cuts if k == replicate else cuts[:0] for k in range(len(records))]
    parts = at_places(fit, "_observed_compensators", records, at, flat_draws(fit))
    return np.concatenate([np.sum(np.diff(part[replicate], axis=1) * shares, axis=(1, 2)) for part in parts]), clipped


def _exposed_shares(record: Any, ends: np.ndarray) -> tuple[np.ndarray, Any]:
    """Times that cut an interval into pieces, and the exposure per unit of time in each, by channel."""
    if not isinstance(record, Counts) or record._own_exposure is None:
        return ends, 1.0
    cuts = np.unique(np.clip(np.append(record.edges, ends), *ends))
    bins = np.searchsorted(record.edges, (cuts[1:] + cuts[:-1]) / 2) - 1
    shares = (record.exposure / record._widths[:, None]).take(bins, axis=0, mode="clip")
    if (is_beyond := (bins < 0) | (bins >= len(record))).any():
        shares[is_beyond] = usual_exposure(record) / record.bin_width
    return cuts, shares


def _beyond_window(fit: "Fit", records: Records) -> "Fit":
    """With any field continued over the records' windows, and the quadrature checked there."""
    try:
        fit = fit._covering(records)
        for process, own in fit.model.sites(fit.params, records):
            if process.traits.has_likelihood:  # a covariate that falls short is found here
                process.pack(tuple(records[k] for k in own))
        return fit._with_model(refined(fit.model, fit.params, records) or fit.model, fit._records)
    except ValueError as error:
        remedy = "clip=True counts only the part in the fitted window."
        raise ValueError(f"The count over the whole region treats it as the window. {error} {remedy}") from None
