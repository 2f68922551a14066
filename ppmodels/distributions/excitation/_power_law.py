"""A power law of the lag as a sum of exponentials, so that a likelihood is linear in the events.

``(lag + c)^-p`` is the integral over log s of ``s^p exp(-s (lag + c)) / gamma(p)``. The trapezoid rule makes each of
its nodes an exponential. For lags up to the span, the error is under 1e-5 of the value plus 1e-15 of the peak.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.scipy.special
import numpy as np
import scipy.special

from ppmodels._core.precision import array_module

TERMS = 70
LARGEST_P = 1e15
# With these, p from 0.3 to 3 and c from 5e-10 to 1 times the span share one set of nodes.
_USUAL_STEP = 0.5
_USUAL_P = 3.0
_USUAL_LEAST_P = 0.3
_USUAL_LEAST_C = 5e-10
# The slowest rate times the longest lag. Slower terms hardly decay, and are summed into one.
_LOG_SLOWEST = np.log(1e-4)
# The rule leaves out exp(-30) of the integrand, and the lags that hold the last exp(-36) of the kernel's mass.
_INTEGRAND_TAIL = 30.0
_MASS_TAIL = 36.0


class Nodes(NamedTuple):
    """Rates that are evenly spaced in their logs, after the one that stands for all slower terms."""

    log_rates: Any
    step: Any


@dataclass(frozen=True)
class PowerLaw:
    """``(lag + c)^-p`` for lags up to ``span``, times ``exp(slope * size)`` of the source.

    With ``unit_mass``, it is scaled to integrate to one. With a ``taper``, it is times ``exp(-taper * lag)``.
    """

    c: Any
    p: Any
    span: Any
    slope: Any = None
    unit_mass: bool = False
    taper: Any = None

    def mass(self) -> float:
        """Over all lags, at concrete parameters."""
        c = float(self.c)
        p = float(self.p)
        if self.taper is not None:
            reach = _MASS_TAIL / float(self.taper)
            nodes = replace(self, c=c, p=p, span=reach).nodes()
            weights = replace(self, c=c, p=p).weights(nodes)
            return float(np.sum(weights / (np.exp(nodes.log_rates) + float(self.taper))))
        if p <= 1:
            return np.inf
        return 1.0 if self.unit_mass else c ** (1 - p) / (p - 1)

    def needed_terms(self) -> int:
        """How many keep the stated error, at concrete parameters."""
        c = float(self.c)
        p = float(self.p)
        if not (1e-290 < c < 1e290 and 0 < p <= LARGEST_P):
            raise ValueError(
                f"A power law needs c from 1e-290 to 1e290 and p from 0 to {LARGEST_P:g}; got c={c:g} and p={p:g}. "
                "For so large a p it is an exponential kernel of decay p / c."
            )
        if _is_usual(c, p, float(self.span)):
            return TERMS
        slowest, fastest = _log_rate_range(c, p, float(self.span), np)
        # The rule's error is 2 |gamma(p + 2 pi i / step)| / gamma(p), which this step keeps under 4e-6.
        step = 2 * np.pi / np.sqrt(30 * p + 70)
        return max(TERMS, 3 + int(np.ceil(1.045 * (fastest - slowest) / step)))

    def nodes(self, n_terms: int = TERMS) -> Nodes:
        """Concrete parameters get more terms if they need them. Traced ones get a longer step.

        The nodes move in jumps and have no derivative, so the recursion over the events costs no more for them.
        """
        xp = array_module(self.c, self.p, self.span)
        c, p, span = self.c, self.p, self.span
        if xp is np:
            n_terms = max(n_terms, self.needed_terms())
        else:
            c, p, span = jax.lax.stop_gradient((c, p, span))
        slowest, fastest = _log_rate_range(c, p, span, xp)
        step = 2 ** (xp.ceil(16 * xp.log2((fastest - slowest) / (n_terms - 3))) / 16)
        origin = _LOG_SLOWEST - xp.log(span)
        shift = step * xp.floor((slowest - origin) / step)
        usual = _is_usual(c, p, span)
        step = xp.where(usual, _USUAL_STEP, step)
        first = origin + xp.where(usual, 0.0, shift)
        # The mean rate of all the slower terms, for p = 1.
        lumped = first - xp.log1p(xp.exp(step))
        return Nodes(xp.append(lumped, first + step * np.arange(n_terms - 1)), step)

    def weights(self, nodes: Nodes) -> Any:
        """Of each node's exponential. They are formed in logs, since ``s^p`` and ``gamma(p)`` overflow apart."""
        c, p = self.c, self.p
        xp = array_module(c, p, nodes.log_rates)
        from_peak = xp.minimum(nodes.log_rates + xp.log(c / p), 50.0)
        logs = xp.log(nodes.step) + p * (from_peak - xp.expm1(from_peak)) + _log_peak(p, xp)
        # The first term takes the weight of the geometric series of slower ones. Above p = 3 that is nothing.
        low_p = xp.where(p <= _USUAL_P, p, _USUAL_P)
        series = low_p * (nodes.log_rates[1] - nodes.log_rates[0]) - xp.log(xp.expm1(nodes.step * low_p))
        logs = xp.append(logs[0] + xp.where(p <= _USUAL_P, series, 0.0), logs[1:])
        if self.unit_mass:
            return xp.exp(logs) * (p - 1) / c
        if xp is np and abs(p * np.log(c)) > 690:
            raise ValueError(
                f"With c={float(c):g} and p={float(p):g}, c^-p is beyond the range of floating point. Use a unit of "
                "time in which c is nearer to 1."
            )
        return xp.exp(logs - p * xp.log(c))


def _is_usual(c: Any, p: Any, span: Any) -> Any:
    return (p >= _USUAL_LEAST_P) & (p <= _USUAL_P) & (c >= _USUAL_LEAST_C * span) & (c <= span)


def _log_rate_range(c: Any, p: Any, span: Any, xp: Any) -> tuple[Any, Any]:
    """``s (lag + c)`` has a gamma density of shape p, whose two tails have Chernoff's bounds."""
    reach = xp.minimum(xp.log(span + c) - xp.log(c), _MASS_TAIL / xp.maximum(p - 1, 1e-3))
    spread = xp.sqrt(2 * _INTEGRAND_TAIL / p) + _INTEGRAND_TAIL / p
    # For a small p the summed term holds much of the weight, so it must decay even less.
    least = xp.where(p < _USUAL_LEAST_P, _LOG_SLOWEST - 3, _LOG_SLOWEST)
    slowest = xp.maximum(xp.log(p) - spread, least) - reach - xp.log(c)
    fastest = xp.log(p) + xp.log1p(spread) - xp.log(c)
    return slowest, fastest


def _log_peak(p: Any, xp: Any) -> Any:
    """``log(p^p exp(-p) / gamma(p))``; by Stirling's series where its terms would cancel."""
    gammaln = scipy.special.gammaln if xp is np else jax.scipy.special.gammaln
    stirling = xp.log(p / (2 * np.pi)) / 2 - 1 / (12 * p)
    return xp.where(p < 1e4, p * xp.log(p) - p - gammaln(p), stirling)
