"""How the marks of nearby points go together."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.data._replicates import Records
from ppmodels.data.core._clock import to_floats
from ppmodels.summaries._curve import BALL, Curve, lags, patterns, pooled_rate, ratio
from ppmodels.summaries._pairs import pair_counter
from ppmodels.summaries._second_order import kernel_half_width


def mark_correlation(
    pattern: Any,
    r: Any = None,
    *,
    mark: str | None = None,
    half_width: float | None = None,
    correction: str = "isotropic",
    kind: str = "product",
) -> Curve:
    """The mean product of the marks of two points ``r`` apart, with pairs weighted as in ``pair_correlation``.

    Args:
        mark: The mark's name, which may be left out if there is one mark.
        kind: ``"product"`` divides by the squared mean mark, so independence gives 1. ``"centred"`` takes the
            product about the mean and divides by the variance, so independence gives 0. ``"unnormalised"`` does
            neither.

    Example:
        >>> print(pp.summaries.mark_correlation(pp.datasets.longleaf(), [2.5], half_width=2).values.round(2))
        [0.47]
    """
    check_choice("kind", kind, ("product", "centred", "unnormalised"))
    records = patterns(pattern)
    r, (name, marks, mean, variance) = lags(r, records), _marks(records, mark)
    if kind == "product" and any((values < 0).any() for values in marks):
        raise ValueError(f"The mark {name!r} has negative values, whose mean is no scale. Use kind='centred'.")
    shift, scale = (mean, variance) if kind == "centred" else (0.0, mean**2 if kind == "product" else 1.0)
    factors = [([values - shift], [values - shift]) for values in marks]
    values = ratio(_pair_means(records, r, half_width, correction, factors), np.float64(scale))
    null = {"product": 1.0, "centred": 0.0, "unnormalised": mean**2}[kind]
    return Curve(r, values, np.full(len(r), null), f"mark correlation of {name}", pooled_rate(records))


def mark_k_function(pattern: Any, r: Any = None, *, mark: str | None = None, correction: str = "isotropic") -> Curve:
    """Ripley's K, with each pair weighted by the product of its marks over the squared mean mark.

    For independent marks it is the pattern's own K. Its ``null`` is that of a Poisson pattern.
    """
    check_choice("correction", correction, ("isotropic", "translation", "none"))
    records = patterns(pattern)
    r = lags(r, records)
    name, marks, mean, _ = _marks(records, mark)
    if any((values < 0).any() for values in marks):
        raise ValueError(f"The mark {name!r} has negative values, which cannot weight pairs.")
    total = np.zeros(len(r))
    norm = np.zeros(len(r))
    for record, values in zip(records, marks, strict=True):
        counter = pair_counter(record._region, r, correction)
        total += counter.sums(record.points, values, values)[0] * counter.supported
        norm += mean**2 * len(record) * (len(record) - 1) / record.area * counter.supported
    dim = records[0].dim
    return Curve(r, ratio(total, norm), BALL[dim] * r**dim, f"K weighted by {name}", pooled_rate(records))


def mark_variogram(
    pattern: Any,
    r: Any = None,
    *,
    mark: str | None = None,
    half_width: float | None = None,
    correction: str = "isotropic",
) -> Curve:
    """The mean of ``(m_i - m_j)^2 / 2`` over points ``r`` apart. For independent marks it is their variance."""
    records = patterns(pattern)
    r, (name, marks, mean, variance) = lags(r, records), _marks(records, mark)
    centred = [values - mean for values in marks]
    factors = [([m**2 / 2, np.ones(len(m)), -m], [np.ones(len(m)), m**2 / 2, m]) for m in centred]
    values = np.maximum(_pair_means(records, r, half_width, correction, factors), 0)
    return Curve(r, values, np.full(len(r), variance), f"mark variogram of {name}", pooled_rate(records))


def _marks(records: Records, name: str | None) -> tuple[str, list[np.ndarray], float, float]:
    known = list(records[0].marks)
    if name is None and len(known) != 1:
        raise ValueError(f"The pattern has the marks {known}. It needs one, or the name of one in mark=.")
    name = known[0] if name is None else name
    marks = []
    for record in records:
        check_choice("mark", name, record.marks)
        marks.append(to_floats(record.marks[name], f"The mark {name!r}"))
        if marks[-1].ndim != 1 or not np.isfinite(marks[-1]).all():
            raise ValueError(f"The mark {name!r} must be one finite number a point. Select the points that have it.")
    joined = np.concatenate(marks)
    return (name, marks, float(joined.mean()), float(joined.var())) if len(joined) else (name, marks, np.nan, np.nan)


def _pair_means(records: Records, r: np.ndarray, half_width: float | None, correction: str, factors: Any) -> Any:
    """The weighted mean over pairs of the sum of ``left[i] * right[j]`` over each record's factors."""
    half_width, total, weight = kernel_half_width(half_width, records), np.zeros(len(r)), np.zeros(len(r))
    for record, (left, right) in zip(records, factors, strict=True):
        counter, ones = pair_counter(record._region, r, correction, half_width), np.ones(len(record))
        sums = counter.sums(record.points, [ones, *left], [ones, *right]) * counter.supported
        weight, total = weight + sums[0], total + sums[1:].sum(axis=0)
    return ratio(total, weight)
