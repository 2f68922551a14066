"""Checks of events that have channels or marks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from ppmodels._core.errors import check_choice
from ppmodels._core.plotting import axes, plain
from ppmodels._core.precision import in_float64
from ppmodels.data.core._clock import to_floats
from ppmodels.diagnostics.comparison._held_out import HeldOut
from ppmodels.diagnostics.core._verdict import JointTest, Verdict
from ppmodels.diagnostics.temporal._clock import Rescaled, joined, to_uniforms
from ppmodels.diagnostics.temporal._rescaling import Rescaling, Uniformity
from ppmodels.distributions._abilities import HidesEvents
from ppmodels.inference import Fit

FEWEST_EVENTS = 40
_LEAST_EXPECTED = 5


@dataclass(frozen=True, repr=False)
class Contingency(Verdict):
    """Pearson's chi-square test of a table of counts. ``observed`` and ``expected`` are means over the draws."""

    name: str
    p_value: float
    observed: np.ndarray
    expected: np.ndarray
    _axes: tuple[str, str]
    _hint: str

    @classmethod
    def of(cls, name: str, observed: Any, expected: Any, freedom: int, labels: tuple[str, str], hint: str) -> Any:
        statistics = np.sum((observed - expected) ** 2 / np.maximum(expected, 1e-300), axis=(1, 2))
        p_value = float(np.mean(chdtrc(freedom, statistics)))
        return cls(name, p_value, observed.mean(axis=0), expected.mean(axis=0), labels, hint)

    @classmethod
    def independence(cls, name: str, rows: Any, columns: Any, size: int, labels: tuple[str, str], hint: str) -> Any:
        """From each item's row and column, by draw."""
        tables = np.array([np.bincount(each, minlength=size**2) for each in rows * size + columns]).reshape(
            -1, size, size
        )
        expected = tables.sum(axis=2, keepdims=True) * tables.sum(axis=1, keepdims=True) / rows.shape[1]
        return cls.of(name, tables, expected, (size - 1) ** 2, labels, hint)

    @property
    def finding(self) -> str:
        return f"A table of {self._axes[0]} by {self._axes[1]}." + f" {self._hint}" * self.rejected

    def plot(self, ax: Any = None) -> Any:
        """Each cell's standardised residual."""
        ax, z = axes(ax, (4.6, 3.8)), (self.observed - self.expected) / np.sqrt(np.maximum(self.expected, 1e-300))
        top = max(4, np.abs(z).max())
        drawn = ax.imshow(z, cmap="RdBu_r", vmin=-top, vmax=top, origin="lower", aspect="auto")
        ax.set(ylabel=plain(self._axes[0]), xlabel=plain(self._axes[1]))
        ax.locator_params(integer=True)
        ax.figure.colorbar(drawn, ax=ax, pad=0.02, label="observed less expected, in sd")
        return self._titled(ax)


def _grouped(sizes: np.ndarray, least: float) -> np.ndarray:
    """A group for each channel, from 0. The smallest are merged until all have so many events, or two are left."""
    groups = np.arange(len(sizes))
    while (totals := np.bincount(groups, sizes)).min() < least and len(totals) > 2:
        one, other = np.argsort(totals, kind="stable")[:2]
        groups = np.unique(np.where(groups == one, other, groups), return_inverse=True)[1]
    return groups


@in_float64
def population_check(fit: Fit, data: Any = None, *, seed: int = 0) -> JointTest:
    """Test that the rescaled channels are unit-rate Poisson processes, and independent of each other.

    ==================  =====================================================================================
    Part                Tests
    ==================  =====================================================================================
    ``"channels"``      Each channel alone, by time rescaling. ``result["channels"][name]`` is one of them.
    ``"superposed"``    All of them stretched to one length and merged (Gerhard, Haslinger and Pipa, 2011).
    ``"labels"``        Whether, in that merged process, each event's channel is independent of the next's.
    ``"chi_square"``    The counts by channel and by stretch of rescaled time (Tao and others, 2018).
    ==================  =====================================================================================

    Only the middle two see synchrony. In the tables, channels with few events are merged.
    """
    return population_of(Rescaled(fit, data, 32, FEWEST_EVENTS, seed), seed)


def population_of(rescaled: Any, seed: int) -> JointTest:
    gaps, n, fitted = rescaled.gaps(np.random.default_rng(seed)), rescaled.n_events, rescaled.conservative
    if len(gaps) < 2:
        raise ValueError("population_check needs two or more channels. Use time_rescaling.")
    own = {name: to_uniforms(each) for name, each in zip(rescaled.names, gaps, strict=True) if each.shape[1] > 1}
    channels = {name: Rescaling.of(f"Channel {name}", uniforms, fitted) for name, uniforms in own.items()}
    lengths = np.maximum([each.sum(axis=1) for each in gaps], 1e-300).T
    codes = np.repeat(np.arange(len(gaps)), [each.shape[1] - 1 for each in gaps])
    shares = np.hstack([np.cumsum(each[:, :-1], axis=1) for each in gaps]) / lengths[:, codes]
    order = np.argsort(shares, axis=1, kind="stable")
    merged = np.diff(np.take_along_axis(shares, order, 1), prepend=0, append=1) * lengths.sum(axis=1, keepdims=True)

    groups = _grouped(lengths.mean(axis=0) / lengths.mean(axis=0).sum() * n, np.sqrt(_LEAST_EXPECTED * n))
    labels, hint = groups[codes][order], "The channels depend on each other in a way that the model misses."
    sequence = Contingency.independence(
        "Sequence of labels", labels[:, :-1], labels[:, 1:], groups.max() + 1, ("channel", "next channel"), hint
    )
    slices = int(np.clip(n / len(gaps) / 20, 2, 10))
    groups = _grouped(lengths.mean(axis=0), _LEAST_EXPECTED * slices)
    cells, size = (
        groups[codes] * slices + np.minimum(shares * slices, slices - 1).astype(int),
        (groups.max() + 1) * slices,
    )
    observed = np.array([np.bincount(row, minlength=size) for row in cells]).reshape(len(cells), -1, slices)
    expected = (
        np.array([np.bincount(groups, row) * n / row.sum() / slices for row in lengths])[..., None] + 0 * observed
    )
    hint = "Some channels have too many events in some stretches: try rates that vary, or differ more."
    table = Contingency.of("Rescaled time by channel", observed, expected, size - 1, ("channel", "rescaled time"), hint)
    superposed = Rescaling.of("Superposed channels", to_uniforms(merged), fitted)
    parts = {"channels": JointTest("Channels", channels), "superposed": superposed, "labels": sequence}
    return JointTest("Population", parts | {"chi_square": table})


@in_float64
def mark_check(
    fit: Fit, data: Any = None, *, mark: str | None = None, distribution: Any = None, seed: int = 0
) -> JointTest:
    """Test each mark by its conditional distribution (``"marks"``), and against its rescaled interval (``"joint"``).

    Args:
        fit: A fit of ``Events``.
        data: As for ``time_rescaling``.
        mark: By default the model's magnitudes, or else the channel, whose chances are the intensities at the event.
        distribution: For any other mark: an object with ``cdf``, or a function ``cdf(values, events)`` of each value
            given the event's time and history.
        seed: Channels and rounded magnitudes are spread at random over their step, so that they can be uniform.
    """
    rescaled, rng = Rescaled(fit, data, 32, FEWEST_EVENTS, seed), np.random.default_rng(seed)
    if rescaled.is_binned:
        raise ValueError("mark_check needs a model in continuous time. Use population_check for channels in bins.")
    times = to_uniforms(joined([np.diff(clock.sum(axis=2)) for clock in rescaled.clocks]))
    marks = np.broadcast_to(_transformed_marks(rescaled, mark, distribution, rng), times.shape)
    size = int(np.clip(np.sqrt(rescaled.n_events / 20), 2, 5))
    rows, columns = (
        np.argsort(np.argsort(each, axis=1), axis=1) * size // rescaled.n_events for each in (marks, times)
    )
    hint = "The mark depends on the time since the event before, in a way that the model misses."
    joint = Contingency.independence("Marks against time", rows, columns, size, ("mark", "rescaled interval"), hint)
    return JointTest(
        "Marks", {"marks": Uniformity.of("Transformed marks", marks, rescaled.conservative), "joint": joint}
    )


def _transformed_marks(rescaled: Rescaled, mark: str | None, distribution: Any, rng: np.random.Generator) -> np.ndarray:
    records = rescaled.records
    law = rescaled.target.fit._magnitudes
    if mark is None and distribution is None and len(rescaled.names) > 1:
        rates = np.concatenate(rescaled.at("intensities", [each.times for each in records]), axis=1)
        own = slice(None), np.arange(rescaled.n_events), np.concatenate([each._codes for each in records])
        return (np.cumsum(rates, axis=2)[own] - rng.random(rescaled.n_events) * rates[own]) / rates.sum(axis=2)
    records = tuple(each for each in records if len(each))
    mark = mark or (law.name if law else next(iter(records[0].marks)) if len(records[0].marks) == 1 else None)
    check_choice("mark", mark, set.intersection(*(set(each.marks) for each in records)))
    values = [to_floats(each.marks[mark], f"The mark {mark!r}") for each in records]
    if distribution is None:
        if law is None or law.name != mark:
            raise ValueError(f"The model has no distribution for the mark {mark!r}. Give distribution=.")
        magnitudes = np.concatenate(values)
        return law.on_steps_of(magnitudes).uniforms(magnitudes, rng, _crowding(rescaled.target))
    pairs = zip(values, records, strict=True)
    shares = np.concatenate(
        [distribution.cdf(own) if hasattr(distribution, "cdf") else distribution(own, each) for own, each in pairs]
    )
    if shares.shape != (rescaled.n_events,) or not np.all((shares >= 0) & (shares <= 1)):
        raise ValueError("distribution must give one probability, from 0 to 1, for each event.")
    return shares


def _crowding(target: HeldOut) -> np.ndarray | None:
    """At each scored event, if large events hide small ones."""
    found: dict[int, Any] = {}
    for process, own in target.fit.model.sites(target.fit.params, target.whole):
        found |= {k: process.crowding(target.whole[k]) if isinstance(process, HidesEvents) else None for k in own}
    if any(each is None for each in found.values()):
        return None
    return np.concatenate([found[k][n_earlier:] for k, n_earlier in enumerate(target.history)])
