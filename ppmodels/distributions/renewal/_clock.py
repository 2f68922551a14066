"""The clock that a renewal process runs on: time itself, or the integral of a rate."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._replicates import Records, grouped
from ppmodels.distributions._packed import Resolution
from ppmodels.distributions.poisson._rates import Rate
from ppmodels.distributions.poisson._time import InTime
from ppmodels.distributions.renewal._intervals import Spans

_LEAST = 128


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PackedSpans:
    """Padded. ``features`` are a rate's at each end. If it varies within a record, a span covers a run of panels."""

    channel: Any
    length: Any
    is_first: Any
    features: Any = None
    nodes: Any = None
    widths: Any = None
    panels: Any = None

    def on_clock(self, rate: Rate | None) -> tuple[jax.Array, Any]:
        """Each span's length, and the log of the clock's speed at its end."""
        if rate is None:
            return jnp.asarray(self.length), 0.0
        speed = jnp.take_along_axis(rate.values(self.features), self.channel[:, None], axis=1)[:, 0]
        if self.nodes is None:
            return self.length * speed, jnp.log(speed)
        masses = rate.panel_means(self.nodes) * self.widths[:, None]
        totals = jnp.pad(jnp.cumsum(masses, axis=0), ((1, 0), (0, 0)))
        return totals[self.panels[:, 1], self.channel] - totals[self.panels[:, 0], self.channel], jnp.log(speed)


def reaching_back(record: Any, start: float) -> Any:
    """With a window from an earlier time, if that is one, so that the clock can be read there."""
    return record._replace(window=(start, record.window[1])) if start < record.window[0] else record


def packed_spans(spans: Spans, rate: Rate | None, resolution: Resolution, records: Records) -> PackedSpans:
    plain = pad(spans.channel, _LEAST), pad(spans.end - spans.start, _LEAST), pad(spans.is_first, _LEAST)
    if rate is None:
        return PackedSpans(*plain)
    constant = rate.record_features(records)
    if constant is not None:
        return PackedSpans(*plain, pad(constant[spans.record], _LEAST, repeat=True))
    order = np.argsort(spans.record, kind="stable")
    rows = np.split(order, np.searchsorted(spans.record[order], np.arange(1, len(records))))
    features = rate.features_in(records, [spans.end[own] for own in rows])[np.argsort(order)]
    panels = np.zeros((len(spans), 2), dtype=int)
    nodes = []
    widths: list[np.ndarray] = []
    for positions, own in grouped(records, rate.record_key):
        longer = [reaching_back(records[k], spans.start[rows[k]].min(initial=np.inf)) for k in positions]
        setting = InTime(rate.for_record(own[0]), resolution, tuple(longer))
        mine = np.concatenate([rows[k] for k in positions])
        ends = np.column_stack([spans.start[mine], spans.end[mine]])
        left, right, _ = setting.panels(ends.ravel())
        panels[mine] = sum(map(len, widths)) + np.searchsorted(right, ends, side="right")
        nodes.append(setting.node_features(left, right)[: len(left)])
        widths.append(right - left)
    return PackedSpans(
        *plain,
        pad(features, _LEAST, repeat=True),
        pad(np.concatenate(nodes), _LEAST, repeat=True),
        pad(np.concatenate(widths), _LEAST),
        pad(panels, _LEAST),
    )
