"""The knots, the features and the weights of a semi-Markov model, as the data settle them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.precision import array_module
from ppmodels.data._replicates import Records, mean_rate, sizes_of
from ppmodels.distributions.semi_markov._knots import even_knots, with_extra_knots
from ppmodels.distributions.semi_markov._pieces import N_GAP_FEATURES, FeatureLayout, Pieces, Weights

_HAZARD_MODES = 6
_CHOICE_MODES = 5
# Of the channels' weights. With many channels, the rarest share their features so as to keep near it.
_MOST_WEIGHTS = 1500
# After a busy channel, the gaps and the age have effects of their own. It has this share of the events, or this many.
_BUSY_SHARE = 0.1
_BUSY_COUNT = 1000
_MOST_BUSY = 6
# A channel with fewer events depends only on the last one, and on its own past.
_FEWEST_FOR_ALL = 50
_LEAST_SHARE_FOR_ALL = 0.005
# The prior standard deviation of the two intercepts.
_WIDE = 2.5


@dataclass(frozen=True)
class AttributeColumns:
    """A number is one column, in its standard deviations over the records. A label is a column for each level."""

    scales: dict[str, float]
    levels: dict[str, tuple[Any, ...]]

    @classmethod
    def of(cls, records: Records, names: Sequence[str]) -> Self:
        scales = {}
        levels = {}
        for name in names:
            values = [_value(record, name) for record in records]
            if all(isinstance(each, Real) for each in values):
                scales[name] = float(np.std(values)) or 1.0
            else:
                levels[name] = tuple(sorted(set(values), key=str))
        return cls(scales, levels)

    @property
    def width(self) -> int:
        return len(self.scales) + sum(map(len, self.levels.values()))

    def row(self, record: Any) -> list[float]:
        row = []
        for name, scale in self.scales.items():
            value = _value(record, name)
            if not isinstance(value, Real):
                raise ValueError(f"The attribute {name!r} was a number in the fitted data; got {value!r}.")
            row.append(float(value) / scale)
        for name, levels in self.levels.items():
            check_choice(f"level of {name!r}", _value(record, name), levels)
            row += [float(_value(record, name) == level) for level in levels]
        return row


def _value(record: Any, name: str) -> Any:
    check_choice("attribute", name, record.attributes)
    value = record.attributes[name]
    if not isinstance(value, Real | str | np.bool_) or (isinstance(value, Real) and not np.isfinite(float(value))):
        raise ValueError(f"SemiMarkov takes attributes that are finite numbers or labels; {name!r} is {value!r}.")
    return value


class Entries(NamedTuple):
    """For each weight: its row and column in a matrix, its group or -1, and its prior sd over that of its group."""

    rows: Any
    columns: Any
    groups: Any
    scales: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Basis:
    """From the flat weights to ``Weights``.

    Attributes:
        modes: Cosines over the knots. Under weights whose sd falls as one over the frequency, a curve is a random walk.
        age_modes: The same over the segments, with no constant.
        choice: Its rows are the features, then the age's modes, then those for each busy channel.
    """

    log_knots: Any
    level: Any
    modes: Any
    age_modes: Any
    hazard: Entries
    choice: Entries
    n_features: int = field(metadata={"static": True})
    n_channels: int = field(metadata={"static": True})
    n_busy: int = field(metadata={"static": True})
    n_own: int = field(metadata={"static": True})

    @property
    def n_choice_features(self) -> int:
        return self.n_features + (1 + self.n_busy) * self.age_modes.shape[1]

    def hazard_matrix(self, weights: Any) -> Any:
        by_mode = _scattered(weights, self.hazard, (self.n_features, len(self.modes)))
        return by_mode @ self.modes + self.level * np.eye(self.n_features, 1)

    def choice_matrix(self, weights: Any) -> Any:
        """The last weights, which all channels share, are left out."""
        shape = self.n_choice_features, self.n_channels
        return _scattered(weights[: len(self.choice.rows)], self.choice, shape)

    def weights(self, hazard: Any, choice: Any) -> Weights:
        if choice is None:
            choice = np.zeros(self.n_own)
        matrix = self.choice_matrix(choice)
        by_age = self.age_modes @ matrix[self.n_features :].reshape(1 + self.n_busy, -1, self.n_channels)
        by_age = by_age + by_age[0] * (np.arange(len(by_age)) > 0)[:, None, None]
        return Weights(self.hazard_matrix(hazard), matrix[: self.n_features], choice[-self.n_own :], by_age)


def _scattered(weights: Any, entries: Entries, shape: tuple[int, int]) -> Any:
    if array_module(weights, entries.rows) is not np:
        return jax.numpy.zeros(shape).at[entries.rows, entries.columns].set(weights)
    matrix = np.zeros(shape)
    matrix[entries.rows, entries.columns] = weights
    return matrix


@dataclass(frozen=True, eq=False)
class Design:
    layout: FeatureLayout
    order: int
    attributes: AttributeColumns
    basis: Any = None
    hazard_groups: tuple[str, ...] = ()
    choice_groups: tuple[str, ...] = ()

    @classmethod
    def of(cls, records: Records, order: int, covariates: Sequence[str], has_extra_knots: bool) -> Self:
        counts = sizes_of(records)[0].sum(axis=0)
        ranks = np.argsort(np.argsort(-counts, kind="stable"))
        n_slots = max(int(_MOST_WEIGHTS / (np.sum(_is_common(counts)) * (order + 2) + len(counts))), 4)
        is_busy = _is_common(counts) & (counts >= min(_BUSY_SHARE * counts.sum(), _BUSY_COUNT))
        n_busy = min(int(is_busy.sum()), _MOST_BUSY) if len(counts) > 1 else 0
        log_gaps = _log_gaps(records)
        slots = np.minimum(ranks, n_slots - 1)
        spread = max(float(log_gaps.std()), 0.01)
        knots = even_knots(log_gaps)
        knots = with_extra_knots(knots, log_gaps) if has_extra_knots else knots
        layout = FeatureLayout(knots, float(log_gaps.mean()), spread, slots, min(n_busy, n_slots - 1), np.zeros(1))
        design = cls(layout, order, AttributeColumns.of(records, covariates))
        # What is 0 after most channels stays so. Everything else is taken about its mean.
        is_centred = np.isin(design.groups, ["counts", "gaps", "attributes"])
        centres = Pieces.of(design, records).features.mean(axis=0) * is_centred
        design = replace(design, layout=layout._replace(centres=centres))
        return design._with_weights(counts, float(np.log(mean_rate(records).sum())))

    @property
    def groups(self) -> np.ndarray:
        """Of each feature."""
        n_slots = self.layout.slots.max() + 1
        sizes = {
            "age": 1,
            "last channel": n_slots + 1,
            "earlier channels": (self.order - 1) * n_slots if n_slots > 1 else 0,
            "counts": 2 * n_slots,
            "gaps": N_GAP_FEATURES,
            "gaps by channel": self.layout.n_busy * N_GAP_FEATURES,
            "attributes": self.attributes.width,
            "attributes by channel": self.layout.n_busy * self.attributes.width,
        }
        return np.repeat(list(sizes), list(sizes.values()))

    def _with_weights(self, counts: np.ndarray, level: float) -> Self:
        n_knots = len(self.layout.log_knots)
        groups = self.groups
        n_modes = np.where(np.isin(groups, ["age", "last channel"]), n_knots, min(_HAZARD_MODES, n_knots // 3))
        rows, columns = np.nonzero(np.arange(n_knots) < n_modes[:, None])
        hazard, hazard_groups = _entries(rows, columns, groups[rows], 1 / (1 + columns), (rows == 0) & (columns == 0))

        frequencies = np.arange(1, min(_CHOICE_MODES, n_knots // 3) + 1)
        by_age = np.repeat(["age", *["age by channel"] * self.layout.n_busy], len(frequencies))
        scales = np.append(np.ones(len(groups)), np.tile(1 / frequencies, 1 + self.layout.n_busy))
        widths = np.where(_is_common(counts), len(scales), self.layout.slots.max() + 3) * (len(counts) > 1)
        columns, rows = np.nonzero(np.arange(len(scales)) < widths[:, None])
        n_own = self.order + 2
        names = np.append(np.append(groups, by_age)[rows], ["own past"] * n_own)
        is_level = np.append(rows == 0, np.zeros(n_own, dtype=bool))
        choice, choice_groups = _entries(rows, columns, names, np.append(scales[rows], np.ones(n_own)), is_level)

        modes = _cosines(np.arange(n_knots), n_knots)
        age_modes = _cosines(frequencies, n_knots + 1).T
        sizes = len(groups), len(counts), self.layout.n_busy, n_own
        basis = Basis(self.layout.log_knots, np.float64(level), modes, age_modes, hazard, choice, *sizes)
        return replace(self, basis=basis, hazard_groups=hazard_groups, choice_groups=choice_groups)


def _is_common(counts: np.ndarray) -> np.ndarray:
    return counts >= max(_FEWEST_FOR_ALL, _LEAST_SHARE_FOR_ALL * counts.sum())


def _entries(rows: Any, columns: Any, names: Any, scales: Any, is_level: Any) -> tuple[Entries, tuple[str, ...]]:
    kept = tuple(dict.fromkeys(names[~is_level].tolist()))
    groups = np.array([-1 if level else kept.index(name) for name, level in zip(names, is_level, strict=True)])
    return Entries(rows, columns, groups, np.where(is_level, _WIDE, scales)), kept


def _cosines(frequencies: np.ndarray, n: int) -> np.ndarray:
    return np.cos(np.pi * np.outer(frequencies, np.arange(n) + 0.5) / n)


def _log_gaps(records: Records) -> np.ndarray:
    """With too few, a spread about the mean interval."""
    parts = []
    for record in records:
        times = record._with_history().times
        parts.append(np.diff(times)[np.diff(np.searchsorted(record.gaps[:, 0], times)) == 0])
    gaps = np.concatenate(parts)
    gaps = gaps[gaps > 0]
    if len(gaps) < 5:
        gaps = np.append(gaps, np.geomspace(0.1, 3, 5) / mean_rate(records).sum())
    return np.log(gaps)
