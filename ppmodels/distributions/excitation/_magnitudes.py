"""The Gutenberg-Richter law of a catalogue's magnitudes, which are usually rounded to a step."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel, xlogy

_DECIMAL_STEPS = (0.1, 0.01, 0.001)
_OTHER_STEPS = (1.0, 0.5, 0.25, 0.2, 0.05, 0.02)
# Of the values above the commonest. A grid that is too coarse holds at most half of those.
_LEAST_SHARE = 0.8
# In log-likelihood: the price of a value off the grid, and of a step that is not a power of ten.
_STRAY_COST = 7.0
_ODD_STEP_COST = 3.0
# The prior of a b-value, which is 1 give or take 30%, weighs as much as so many magnitudes.
_PRIOR_COUNT = 11
_USUAL_SIZES = 256


def rounding_slack(magnitudes: np.ndarray | float) -> float:
    """How far apart two magnitudes can be through single precision alone."""
    return 4 * float(np.finfo(np.float32).eps) * max(1.0, float(np.max(np.abs(magnitudes), initial=0)))


@dataclass(frozen=True)
class Steps:
    """The values ``origin + k * step`` for whole ``k``. With a step of 0, magnitudes are continuous."""

    step: float = 0.0
    origin: float = 0.0

    @classmethod
    def through(cls, values: np.ndarray, step: float, otherwise: float) -> "Steps":
        """Through the commonest of the values if they are rounded to this step, and else through ``otherwise``."""
        if step > 0 and len(values):
            found = cls(step, _as_written(_commonest(values)[0]))
            if found.holds(values).mean() >= _LEAST_SHARE:
                return found
        return cls(step, otherwise)

    @classmethod
    def detected(cls, values: np.ndarray) -> "Steps":
        """Of the grids that hold nearly all the values, that on which a geometric law makes them likeliest."""
        common = _commonest(values)
        if len(common) < 2:
            return cls()
        origin = _as_written(common[0])
        others = np.abs(values - origin) > rounding_slack(values)
        own_step = _as_written(np.diff(np.sort(common[:4])).min())
        best = cls()
        best_score = -np.inf
        for step in (*_DECIMAL_STEPS, *_OTHER_STEPS, own_step):
            if step < 0.001 or not others.any():
                continue
            grid = cls(step, origin)
            held = grid.holds(values)
            # Any two values lie a step of their own apart.
            if held[others].mean() < _LEAST_SHARE or (step not in _DECIMAL_STEPS and len(values) < 5):
                continue
            mean = np.mean(values[held] - values[held].min()) / step
            score = len(values) * (xlogy(mean, mean) - xlogy(1 + mean, 1 + mean))
            score -= _STRAY_COST * np.sum(~held) + _ODD_STEP_COST * (step not in _DECIMAL_STEPS)
            if score > best_score + 0.01:
                best = grid
                best_score = score
        return best

    def holds(self, values: np.ndarray) -> np.ndarray:
        position = (values - self.origin) / self.step
        return np.abs(position - np.round(position)) <= max(0.002, rounding_slack(values) / self.step)


def _commonest(values: np.ndarray) -> np.ndarray:
    """The distinct values, the commonest first."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[np.argsort(-counts, kind="stable")]


def _as_written(value: float) -> float:
    """2.3 for the 2.2999999523 that single precision holds."""
    short = round(float(value), 4)
    return short if abs(short - value) <= rounding_slack(10.0) else float(value)


@dataclass(frozen=True)
class Magnitudes:
    """A mark that scales excitation, and its law from the threshold to ``largest``.

    It is exponential. On steps it is geometric, from the first step at or above the threshold.
    ``count`` is the number of magnitudes that the b-value was estimated from, or 0 if it is known. Where the b-value is
    a parameter, ``estimate`` is a fixed value near it.
    """

    name: str
    threshold: float
    b_value: float
    largest: float
    steps: Steps = Steps()
    count: int = 0
    estimate: float | None = None

    @property
    def rate(self) -> float:
        """Of the exponential law."""
        return float(self.b_value * np.log(10))

    @property
    def lowest(self) -> float:
        """The least magnitude that can occur."""
        step = self.steps.step
        if step == 0:
            return self.threshold
        above_origin = self.threshold - rounding_slack(self.threshold) - self.steps.origin
        return self.steps.origin + step * float(np.ceil(above_origin / step))

    @property
    def width(self) -> float:
        """Of the range of the magnitudes before rounding."""
        step = self.steps.step
        if step == 0:
            return self.largest - self.threshold
        return step * (1 + float(np.floor((self.largest + rounding_slack(self.largest) - self.lowest) / step)))

    def fitted(self, values: np.ndarray, truncated: bool) -> "Magnitudes":
        """With the b-value of greatest likelihood. With ``truncated``, that allows for the cut at ``largest``."""
        from scipy.optimize import brentq

        step = self.steps.step
        mean = float(self.excess(values).mean())
        if mean <= rounding_slack(values):
            return self
        rate = np.log1p(step / mean) / step if step else 1 / mean

        def surplus(rate: float) -> float:
            uncut = step / np.expm1(rate * step) if step else 1 / rate
            return uncut + self.width * np.exp(-rate * self.width) / np.expm1(-rate * self.width) - mean

        if truncated and surplus(rate / 100) > 0 > surplus(rate):
            rate = brentq(surplus, rate / 100, rate)
        return replace(self, b_value=float(rate / np.log(10)), count=len(values))

    def drawn(self, rng: np.random.Generator) -> "Magnitudes":
        """With an estimated b-value drawn from its posterior, which is a gamma distribution."""
        if not self.count:
            return self
        b_value = rng.gamma(self.count + _PRIOR_COUNT) / (self.count / self.b_value + _PRIOR_COUNT)
        return replace(self, b_value=b_value, count=0)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Above the threshold."""
        rate = self.rate
        step = self.steps.step
        excess = -np.log1p(shares * np.expm1(-rate * self.width)) / rate
        if step == 0:
            return excess
        return self.lowest - self.threshold + step * np.floor(excess / step)

    def usual_sizes(self) -> np.ndarray:
        """Evenly spaced quantiles. They leave out the rarest shocks, which would rule a mean and seldom come."""
        law = self if self.estimate is None else replace(self, b_value=self.estimate)
        return law.quantiles((np.arange(_USUAL_SIZES) + 0.5) / _USUAL_SIZES)

    def draw(self, codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A size for each of some events."""
        return self.quantiles(rng.random(len(codes)))

    def mean_amplitudes(self, slope: float) -> np.ndarray:
        """Of ``exp(slope * size)``."""
        step = self.steps.step

        def total(rate: float) -> float:
            """The integral of ``exp(-rate * excess)``, or its sum over the steps."""
            return float(exprel(-rate * self.width) / exprel(-rate * step))

        return np.exp(slope * (self.lowest - self.threshold)) * total(self.rate - slope) / total(self.rate)

    def values(self, sizes: np.ndarray) -> np.ndarray:
        """The magnitudes that lie so far above the threshold, with steps as a catalogue would write them."""
        values = self.threshold + sizes
        return values.round(10) if self.steps.step else values

    def uniforms(self, values: np.ndarray, rng: np.random.Generator, crowding: np.ndarray | None = None) -> np.ndarray:
        """Magnitudes through their distribution function. Each is spread at random over the chance of its step.

        With ``crowding``, it is that of the events which are seen when so many are expected within a blind time.
        """
        ends = self._cdf(self.excess(values) + np.array([[0], [self.steps.step]]))
        if crowding is not None:
            ends = np.exp(crowding * (ends - 1)) * ends * exprel(-crowding * ends) / exprel(-crowding)
        return ends[0] + rng.random(len(values)) * (ends[1] - ends[0])

    def on_steps_of(self, values: np.ndarray) -> "Magnitudes":
        """For other data, which may be rounded in another way."""
        found = Steps.detected(values)
        if self.steps.step >= max(found.step, 1e-300) and self.steps.holds(values).mean() >= _LEAST_SHARE:
            return self
        return replace(self, steps=found)

    def excess(self, values: np.ndarray) -> np.ndarray:
        """Over the lowest magnitude. A value between two steps counts at the nearer."""
        step = self.steps.step
        excess = np.maximum(values - self.lowest, 0)
        return step * np.round(excess / step) if step else excess

    def _cdf(self, excess: np.ndarray) -> np.ndarray:
        rate = self.rate
        return np.clip(np.expm1(-rate * excess) / np.expm1(-rate * self.width), 0, 1)
