"""Where a smooth curve in time has flattened something sharp, such as the onset of a response."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import ndtri, pdtr, pdtrc

from ppmodels.data import Counts, Events
from ppmodels.data._replicates import Records, time_span
from ppmodels.parameters._parameter import Params

if TYPE_CHECKING:
    from ppmodels.models._model import Model

_CELLS = 256
# More within each stretch that is known to be sharp.
_CELLS_IF_SHARP = 24
# In cells, of the stretches whose counts are tested.
_WIDTHS = (1, 2, 4, 8)
_MOST_RECORDS = 500
# A bound on the chance that a true model is found wanting.
_LEVEL = 1e-3
# The median size of a standard normal number.
_MEDIAN_SIZE = 0.6745


class SharpChange(NamedTuple):
    """The stretch whose count is least likely.

    Attributes:
        term: The curve.
        step: The width of the data's bins or ticks, or 0.
        stands_out: Whether it is unlikely even beside the scatter of the other stretches, as a burst is not.
    """

    term: Any
    start: float
    end: float
    observed: int
    expected: float
    step: float
    stands_out: bool


def sharpest_change(model: "Model", params: Params, records: Records) -> SharpChange | None:
    """A curve has one smoothness throughout, which its long flat parts decide."""
    term: Any = next((term for term in model._predictor.readers if term.smooths_time), None)
    if term is None or not isinstance(records[0], Events | Counts):
        return None
    first, span = records[0], time_span(records)
    edges = np.concatenate(
        [np.linspace(*span, _CELLS + 1), *(np.linspace(start, end, _CELLS_IF_SHARP + 1) for start, end in term.sharp)]
    )
    step = float(np.max(first.bin_width) if isinstance(first, Counts) else first.resolution or 0)
    edges = np.unique(span[0] + step * np.round((edges - span[0]) / step) if step else edges)
    seen, due = _running_counts(model, params, records, edges)
    low = np.concatenate([np.arange(len(edges) - width) for width in _WIDTHS])
    high = np.concatenate([np.arange(width, len(edges)) for width in _WIDTHS])
    observed, expected = np.round(seen[high] - seen[low]), np.maximum(due[high] - due[low], 1e-9)
    too_many = np.where(observed > 0, pdtrc(np.maximum(observed - 1, 0), expected), 1.0)
    scores = -ndtri(np.clip(np.minimum(too_many, pdtr(observed, expected)), 1e-300, 0.5))
    # Beyond the range of the tails, the deviance still tells two stretches apart.
    scores = np.where(scores > 30, np.maximum(scores, 2 * np.abs(np.sqrt(observed) - np.sqrt(expected))), scores)
    worst = np.unravel_index(np.argmax(scores), scores.shape)
    needed = -ndtri(_LEVEL / 2 / scores.size)
    if not scores[worst] > needed:
        return None
    scatter = np.median(scores[: len(edges) - 1, worst[1]]) / _MEDIAN_SIZE
    stretch = float(edges[low[worst[0]]]), float(edges[high[worst[0]]])
    return SharpChange(
        term, *stretch, int(observed[worst]), float(expected[worst]), step, scores[worst] > needed * scatter
    )


def _running_counts(model: "Model", params: Params, records: Records, edges: np.ndarray) -> np.ndarray:
    """Observed and expected before each edge, in each channel, over the records or an even share of very many."""
    found = np.zeros((2, len(edges), records[0]._n_channels))
    every = -(-len(records) // _MOST_RECORDS)
    for process, positions in model.sites(params, records):
        own = tuple(records[k] for k in positions if k % every == 0)
        at = [np.clip(edges, *record.window) for record in own]
        if own:
            due = np.asarray(process._observed_compensators(own, at))[: len(own) * len(edges)]
            found += sum(map(_counts_before, own, at)), due.reshape(len(own), len(edges), -1).sum(axis=0)
    return found


def _counts_before(record: Any, times: np.ndarray) -> np.ndarray:
    if isinstance(record, Counts):
        totals = np.cumsum(np.pad(record.counts * record.mask, ((1, 0), (0, 0))), axis=0)
        return np.column_stack([np.interp(times, record.edges, own) for own in totals.T])
    counts = np.zeros((len(times), record._n_channels))
    np.add.at(counts, (1 + np.searchsorted(times[1:-1], record.times, "right"), record._codes), 1)
    return np.cumsum(counts, axis=0)


def sharp_change_advice(model: "Model", params: Params, records: Records) -> tuple[str, ...]:
    """Counts in bins are seldom as even as Poisson ones, so there only a change that stands out is told of."""
    found = sharpest_change(model, params, records)
    if found is None or (isinstance(records[0], Counts) and not found.stands_out):
        return ()
    place = records[0]._clock.show_near((found.start + found.end) / 2, np.ptp(time_span(records)) / _CELLS)
    return (
        f"The curve {found.term.name!r} is too smooth near {place}: {found.observed} events came where it expects "
        f"{found.expected:.3g}, and its band leaves that out. If the events come in bursts, add a History. "
        "A Smooth whose size is left to the data follows a few sharp changes, and a Field follows many.",
    )
