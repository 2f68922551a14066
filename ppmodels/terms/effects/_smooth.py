"""A smooth function of one variable."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ppmodels._core.errors import check_integer
from ppmodels._core.limits import check_limit
from ppmodels.bases import BSpline, Tensor
from ppmodels.bases._basis import plain_numbers
from ppmodels.bases._extended import extended, numbers_of
from ppmodels.data._replicates import Records, window_boxes
from ppmodels.parameters._parameter import Axis, Params
from ppmodels.terms.effects._random import Entries, RandomEffect
from ppmodels.terms.effects._reader import Survey
from ppmodels.terms.effects._splines import OnSplines

_DEFAULT_SPLINES = 20
_MOST_SPLINES = 160
# Prior standard deviations of the curve's mean, which the intercept holds, and of its straight part at the ends.
_MEAN_SD = 1e-3
_TREND_SD = 5.0
# The events under one spline times the prior variance of a second difference. Where that is large, the penalty
# no longer binds, and it is the basis that smooths. A lower limit would chase clusters that the model lacks.
_MOST_FREEDOM = 300.0
# Where it is sharp it has so many more knots, and may also jump at each, by about the unit of its sum.
_KNOTS_IF_SHARP = 9
_MOST_SHARP = 10


class Smooth(OnSplines, RandomEffect):
    """A cubic spline of one variable, with a penalty on its curvature whose strength is learned.

    ``<key>_sd`` is about how far the curve strays from a straight line. Its mean over the data's windows is 0. Beyond
    the range of the data it follows its prior: it goes on at its last slope, which wanders, so the band widens fast.

    Args:
        variable, by: As for ``Effect``.
        period: For an angle or a cycle, as in ``Smooth("t", period=24)``. With dated times it may be text such as
            ``"1D"``, and cycles are counted from midnight on 1 January 1970, by the clock of the data's zone.
        n_basis: The number of splines. By default ``pp.fit`` starts from 20, and adds more while the data ask for them.
        basis: A ``BSpline`` in place of ``n_basis``.
        sharp: Stretches ``(start, end)`` of the variable, as numbers, within which the curve may change abruptly. For
            a curve in time whose size is left to the data, ``pp.fit`` finds up to ten.

    For a spline with no penalty, which ``"mle"`` can fit, use ``Spline``.

    Example:
        >>> fit = pp.fit(pp.Additive({"year": pp.terms.Smooth("t")}), pp.datasets.coal())
        >>> early, late = fit.effect("year", [1860, 1920]).mean
        >>> bool(early > late + 0.7)
        True
    """

    array_fields = (*RandomEffect.array_fields, "unwhitening", "is_curved", "jump_variances")
    is_local = True

    # From noise to weights where the spread is 1, and which entries of the noise the spread scales.
    unwhitening: Any = None
    is_curved: Any = None
    # What its sharp stretches add to the variance of each of those entries.
    jump_variances: Any = None
    sharp: tuple[tuple[float, float], ...] = ()
    _given_basis: BSpline | None
    _n_basis: int | None
    _grown: int | None = None
    _roots: np.ndarray
    # The spline that the data shaped, with its own roots and ``is_curved``, however far it is extended.
    _core: tuple[BSpline, np.ndarray, np.ndarray]
    _penalised: Tensor
    # The number of splines, less those for the sharp stretches.
    _n_even: int
    _most_events: float
    _step_variance: float

    def __init__(
        self,
        variable: Any,
        *,
        by: Any = None,
        period: Any = None,
        n_basis: int | None = None,
        basis: BSpline | None = None,
        sharp: Any = (),
    ) -> None:
        super().__init__(variable, by=by)
        stretches = plain_numbers(sharp, "sharp")
        if stretches.size and (stretches.shape[1:] != (2,) or not (np.diff(stretches) > 0).all()):
            raise ValueError(f"sharp must list stretches (start, end), as in [(5.9, 6.3)]; got {sharp!r}.")
        if stretches.size and period_of(basis, period) is not None:
            raise ValueError("A Smooth with a period takes no sharp stretches. Give it more splines.")
        self._set(sharp=tuple(map(tuple, stretches.tolist())))
        if basis is not None and (n_basis is not None or not isinstance(basis, BSpline)):
            raise ValueError(f"basis must be a BSpline, and replaces n_basis; got {basis!r}.")
        if basis is not None:
            check_integer("The number of splines", basis.n_basis, 3)
        self._set(_given_basis=basis, _n_basis=None if n_basis is None else check_integer("n_basis", n_basis, 4))
        self._set(variables=(replace(self.variables[0], period=period_of(basis, period)), *self.variables[1:]))

    def _shaped_by(self, survey: Survey, records: Records) -> Self:
        check_one_variable(self)
        size = self._n_basis or self._grown or _DEFAULT_SPLINES
        basis = self._given_basis or BSpline(size, periodic=self.variables[0].period is not None)
        check_limit("splines", basis.n_basis, "This Smooth", 100.0 * basis.n_basis**2, "Use a Field, which is banded")
        spline = basis._in_unit(records[0]._clock.unit).over(self._domain(survey, records))
        n_even = spline.n_basis
        spline = _with_knots_in(spline, self.sharp)
        term = self._on(Tensor(spline))._replace(_n_even=n_even)
        mean = survey.mean(spline.design(survey.values[:, 0], sparse=True))
        events = survey.counts @ spline.design(survey.observed[:, 0], sparse=True)
        return term._with_penalty(spline, mean)._replace(_most_events=float(events.max()))

    def _with_penalty(self, spline: BSpline, mean: np.ndarray) -> Self:
        curvature = _second_differences(spline)
        fixed = [mean / _MEAN_SD]
        if not spline.periodic:
            trend = (spline.greville - spline.greville.mean()) / np.ptp(spline.greville) * 2
            fixed.append(trend / (trend @ trend) / _TREND_SD)
        loose = np.linalg.pinv(curvature)
        step_variance = 1 / np.sum(loose * (spline._gram() @ loose))
        bends, jump_variances = self._with_jumps(spline, curvature / np.sqrt(step_variance))
        roots = np.vstack([bends, np.divide(fixed, self._unit)])
        is_curved = (np.arange(len(roots)) < len(curvature)).astype(float)
        term = self._replace(_core=(spline, roots, is_curved), _penalised=self.basis, _step_variance=step_variance)
        return term._replace(
            _roots=roots,
            unwhitening=np.linalg.inv(roots),
            is_curved=is_curved,
            jump_variances=np.pad(jump_variances, (0, len(fixed))),
        )

    def _with_jumps(self, spline: BSpline, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same rows, turned so that the jumps too leave them independent; and what those add to their variances."""
        between = (spline.greville[1:] + spline.greville[:-1]) / 2
        jumps = np.flatnonzero(sum(((start < between) & (between < end) for start, end in self.sharp), 0 * between))
        if not len(jumps):
            return bends, np.zeros(len(bends))
        axes, sds, _ = np.linalg.svd(self._unit * bends @ (np.arange(spline.n_basis)[:, None] > jumps))
        return axes.T @ bends, np.pad(sds**2, (0, len(bends) - len(sds)))

    def column_axes(self) -> tuple[Axis, ...]:
        return ((f"{self.name}_basis", tuple(range(self.basis.n_basis))),)

    def _hyperpriors(self, survey: Survey) -> dict[str, Any]:
        return {"sd": dist.HalfCauchy(self._unit)}

    def _local(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._splines(values)

    def unwhitened(self, hyper: Params, noise: Any) -> jax.Array:
        return jnp.matmul(self.unwhitening, noise * self._sds(hyper["sd"]))

    def _sds(self, sd: Any) -> Any:
        return (sd ** (2 * self.is_curved) + self.jump_variances) ** 0.5

    def own_precision(self, hyper: Params) -> Entries:
        roots = self._roots / self._sds(float(hyper["sd"]))[:, None]
        return Entries(None, None, (roots.T @ roots).ravel(), 2 * np.linalg.slogdet(roots)[1])

    @property
    def _settled_basis(self) -> Tensor:
        return self._penalised

    def _extended(self, reached: np.ndarray) -> Self:
        """With splines all the way to some boxes, since the slope wanders over every step between."""
        ends = np.append(reached, self.basis.domain)
        return self._on(extended(Tensor(self._core[0]), np.array([[[ends.min(), ends.max()]]])))._resized()

    def _further(self, reached: np.ndarray, params: Params) -> "tuple[Self, _Onward]":
        self._known(params, f"{self.charted[0].words} goes beyond the basis of {self.name!r}")
        wider = self._extended(reached)
        old, new = self.basis.factors[0], wider.basis.factors[0]
        n_below = int(numbers_of(old)[0] - numbers_of(new)[0])
        gaps = np.diff(new.greville) / new._spacing
        shape = wider.parameters[-1].shape
        return wider, _Onward(
            self.name, shape, gaps[n_below::-1], gaps[n_below + old.n_basis - 2 :], self._step_variance
        )

    def widened(self, records: Records) -> Self:
        reached = self._needed(window_boxes(records), records)
        if reached is None:
            return self
        term = self._extended(reached)
        spline = term.basis.factors[0]
        core, roots, is_curved = self._core
        n_below = -int(numbers_of(spline)[0])
        new = np.delete(_second_differences(spline), n_below + np.arange(core.n_basis - 2), axis=0)
        roots = np.vstack([np.pad(roots, ((0, 0), (n_below, len(new) - n_below))), new / np.sqrt(self._step_variance)])
        term = term._replace(_penalised=term.basis, is_curved=np.append(is_curved, np.ones(len(new))))
        jump_variances = np.pad(self.jump_variances[: core.n_basis], (0, len(new)))
        return term._replace(_roots=roots, unwhitening=np.linalg.inv(roots), jump_variances=jump_variances)

    @property
    def may_grow(self) -> bool:
        return self._n_basis is None and self._given_basis is None

    @property
    def smooths_time(self) -> bool:
        variable = self.variables[0]
        return variable.is_coordinate and variable.given.axis == 0 and variable.period is None

    def _freedom(self, sd: Any) -> float:
        return float(self._most_events * self._step_variance * (sd / self._unit) ** 2)

    def finer(self, hyper: Params, most: int) -> Self | None:
        size = 2 * self._n_even
        if not self.may_grow or size > min(_MOST_SPLINES, most):
            return None
        return self._replace(_grown=size) if self._freedom(hyper["sd"]) > _MOST_FREEDOM else None

    def sharp_within(self, start: float, end: float, step: float) -> Self | None:
        """With a plan for a sharp stretch about this one, if it has room. ``step`` is that of the data's clock."""
        reach = max(end - start, step * (_KNOTS_IF_SHARP - 1) / 2)
        stretch = (start + end) / 2 - reach, (start + end) / 2 + reach
        if not self.may_grow or len(self.sharp) >= _MOST_SHARP or stretch in self.sharp:
            return None
        return self._replace(sharp=(*self.sharp, stretch))

    @property
    def planned_size(self) -> int:
        return (self._grown or self._n_even) + self.per_level - self._n_even

    def sized_as(self, other: Self) -> Self:
        return self._replace(_grown=other._grown, sharp=other.sharp)

    def recipe(self) -> dict[str, Any]:
        is_settled = self.may_grow and hasattr(self, "basis")
        sharp = {"sharp": self.sharp} if self.sharp else {}
        return self._recipe | ({"n_basis": self._n_even} | sharp if is_settled else {})

    def advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        advice = super().advice(draws, records)
        if self._freedom(self.medians(draws)["sd"]) <= _MOST_FREEDOM:
            return advice
        return (
            *advice,
            f"The {self.basis.n_basis} splines of {self.name!r} are too few: the data vary in ways that they cannot "
            f"follow, and the bands leave that out. Try n_basis={2 * self.basis.n_basis}.",
        )

    def _prior_in_words(self) -> str:
        sharp = "".join(f", sharp from {start:.6g} to {end:.6g}" for start, end in sorted(self.sharp))
        return f"a penalty on the curvature of {self.basis.factors[0]!r}{sharp}"


@dataclass(frozen=True)
class _Onward:
    """A smooth's weights beyond its ends, where its slope is a random walk.

    ``below`` and ``above`` are the distances between weights, in knot spacings, outward from the last two known ones.
    """

    name: str
    shape: tuple[int, ...]
    below: np.ndarray
    above: np.ndarray
    step_variance: float

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def completed(self, params: Params, rng: np.random.Generator | None) -> dict[str, Any]:
        def outward(weights: np.ndarray, gaps: np.ndarray) -> np.ndarray:
            shape = *weights.shape[:-1], len(gaps) - 1
            sds = params[f"{self.name}_sd"] * np.sqrt(self.step_variance * (gaps[1:] + gaps[:-1]) / 2)
            turns = np.zeros(shape) if rng is None else sds * rng.standard_normal(shape)
            slopes = np.diff(weights[..., -2:]) / gaps[0] + np.cumsum(turns, axis=-1)
            return weights[..., -1:] + np.cumsum(slopes * gaps[1:], axis=-1)

        known = np.asarray(params[self.name])
        parts = outward(known[..., ::-1], self.below)[..., ::-1], known, outward(known, self.above)
        return {**params, self.name: np.concatenate(parts, axis=-1)}


class Spline(OnSplines):
    """A spline of one variable with no penalty, and so with no hyperparameter.

    The splines sum to one, so the intercept stands for the first, and the coefficients are the others' weights less
    its own. It has no value beyond its basis, so a prediction there is refused.

    Args:
        variable, by: As for ``Effect``.
        basis: A ``BSpline`` or a ``Piecewise``. With no domain, it gets the range of the variable.

    Example:
        >>> model = pp.Additive({"year": pp.terms.Spline("t", pp.bases.BSpline(4))})
        >>> pp.fit(model, pp.datasets.coal(), "mle").params["year"].shape
        (3,)
    """

    _given_basis: BSpline

    def __init__(self, variable: Any, basis: BSpline, *, by: Any = None) -> None:
        super().__init__(variable, by=by)
        if not isinstance(basis, BSpline) or basis.n_basis < 2:
            raise ValueError(f"basis must be a BSpline of two or more functions; got {basis!r}.")
        self._set(_given_basis=basis)
        self._set(variables=(replace(self.variables[0], period=period_of(basis, None)), *self.variables[1:]))

    def _shaped_by(self, survey: Survey, records: Records) -> Self:
        check_one_variable(self)
        return self._on(Tensor(self._given_basis._in_unit(records[0]._clock.unit).over(self._domain(survey, records))))

    def columns(self, *values: np.ndarray) -> np.ndarray:
        self._splines(values[0][:, None])
        return self.basis.factors[0].design(values[0])[:, 1:]

    def column_axes(self) -> tuple[Axis, ...]:
        return ((f"{self.name}_basis", tuple(range(1, self.basis.n_basis))),)


def check_one_variable(term: OnSplines) -> None:
    if len(term.charted) != 1:
        names = [each.name for each in term.charted]
        raise ValueError(
            f"{term.name!r} is a function of one variable, and got {names}. For several, use Field(over=)."
        )


def period_of(basis: BSpline | None, period: Any) -> Any:
    if basis is None:
        return period
    if period is not None and not basis.periodic:
        raise ValueError("With a period, the basis must have periodic=True.")
    if not basis.periodic or period is not None:
        return period
    if basis.domain is None:
        raise ValueError("A periodic basis needs its period, as in domain=(0, 360).")
    return basis.domain[1] - basis.domain[0]


def _with_knots_in(spline: BSpline, stretches: tuple[tuple[float, float], ...]) -> BSpline:
    """With even knots across each stretch, but for those that would be very near another."""
    knots = spline.knots
    for start, end in stretches:
        new, spacing = np.linspace(start, end, _KNOTS_IF_SHARP, retstep=True)
        is_apart = np.abs(new[:, None] - knots).min(axis=1) > spacing / 3
        knots = np.union1d(knots, new[is_apart & (new > knots[0]) & (new < knots[-1])])
    return BSpline(degree=spline.degree, knots=knots) if stretches else spline


def _second_differences(spline: BSpline) -> np.ndarray:
    """Independent rows, which give 0 for a straight line, or around a circle for a constant."""
    if spline.periodic:
        strengths, waves = np.linalg.eigh(spline.penalty())
        return (waves[:, 1:] * np.sqrt(strengths[1:])).T
    gaps = np.diff(spline.greville) / spline._spacing
    slopes = np.diff(np.eye(spline.n_basis), axis=0) / gaps[:, None]
    return np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]
