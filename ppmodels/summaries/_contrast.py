"""Minimum contrast: fit a theoretical curve to an estimated one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import ConvergenceWarning, check_integer, check_positive, warn
from ppmodels._core.plotting import MODEL_COLOUR
from ppmodels.summaries._curve import Curve

_CLIMBS = 4
# A parameter that runs this far from every start, in logs, is on its way to zero or infinity.
_RUNAWAY = 12.0


@dataclass(frozen=True, repr=False)
class Contrast:
    """The fitted ``params``, the least mean ``contrast``, and the ``fitted`` values at the lags of ``curve``."""

    params: dict[str, float]
    contrast: float
    curve: Curve
    fitted: np.ndarray
    failure: str | None
    at_bound: tuple[str, ...]

    @property
    def converged(self) -> bool:
        return self.failure is None

    def __repr__(self) -> str:
        values = ", ".join(f"{name} {value:.5g}" for name, value in self.params.items())
        return f"Contrast({values}{'' if self.converged else ', not converged'})"

    def plot(self, ax: Any = None) -> Any:
        ax = self.curve.plot(ax)
        ax.plot(self.curve.r, self.fitted - self.curve._display()[0], color=MODEL_COLOUR, label="fitted")
        ax.legend(frameon=False)
        return ax


def minimum_contrast(
    curve: Curve,
    theory: Callable[..., Any],
    start: Mapping[str, float] | Sequence[Mapping[str, float]],
    *,
    q: float = 0.25,
    r_range: tuple[float, float] | None = None,
    upper: Mapping[str, float] | None = None,
    max_iter: int = 300,
) -> Contrast:
    """Minimise the mean over lags of ``(estimate**q - theory(r, **params)**q)^2``. Lags with NaN are left out.

    Args:
        curve: An estimate, such as a ``k_function``.
        theory: Your curve, in NumPy. Its parameters are positive.
        start: Their starting values, or a list of such; the best few are followed.
        q: The power, which evens out the estimate's variance.
        r_range: The least and the greatest lag to use.
        upper: Upper bounds on some parameters.
        max_iter: For each start.

    Example:
        >>> g = pp.summaries.pair_correlation(pp.datasets.redwood())
        >>> theory = lambda r, variance, scale: np.exp(variance * np.exp(-r / scale))
        >>> pp.summaries.minimum_contrast(g, theory, {"variance": 1, "scale": 0.1}, r_range=(0.02, 0.2)).converged
        True
    """
    found = solve_contrast(
        curve, theory, [start] if isinstance(start, Mapping) else start, q, r_range, upper or {}, max_iter
    )
    if not found.converged:
        warn(f"The contrast fit did not converge: {found.failure}.", ConvergenceWarning)
    return found


def solve_contrast(
    curve: Curve, theory: Callable[..., Any], starts: Sequence[Any], q: float, r_range: Any, upper: Any, max_iter: int
) -> Contrast:
    from scipy.optimize import least_squares

    (low, high), names, q = r_range or (0, np.inf), list(starts[0]), check_positive("q", q)
    used = np.isfinite(curve.values) & (curve.r >= low) & (curve.r <= high)
    if used.sum() <= len(names) or (curve.values[used] < 0).any():
        raise ValueError(
            f"Minimum contrast needs more lags with a value, 0 or more, than parameters; it has {used.sum()}."
        )
    r, target = curve.r[used], curve.values[used] ** q
    logs = np.log([[check_positive(f"The start for {name}", start[name]) for name in names] for start in starts])
    origin, size = logs.mean(axis=0), np.linalg.norm(target) or 1.0
    top = np.minimum(logs.max(axis=0) + _RUNAWAY, np.log([upper.get(name, np.inf) for name in names])) - origin
    bottom = np.minimum(logs.min(axis=0) - origin, top) - _RUNAWAY

    def params_at(z: np.ndarray) -> dict[str, float]:
        return dict(zip(names, np.exp(origin + z).tolist(), strict=True))

    def residuals(z: np.ndarray) -> np.ndarray:
        return (np.maximum(theory(r, **params_at(z)), 0) ** q - target) / size

    z, failure, at_bound = np.zeros(0), None, tuple[str, ...]()
    if names:
        points = sorted(np.minimum(logs - origin, top - 1e-3), key=lambda z: np.sum(residuals(z) ** 2))[:_CLIMBS]
        tight = {"xtol": 1e-12, "ftol": 1e-14, "gtol": 1e-13, "max_nfev": check_integer("max_iter", max_iter)}
        best = min(
            (least_squares(residuals, z, "3-point", (bottom, top), **tight) for z in points),
            key=lambda found: found.cost,
        )
        z = best.x
        at_bound = tuple(name for name, gap in zip(names, top - z, strict=True) if name in upper and gap < 1e-6)
        if best.status == 0:
            failure = f"it stopped at max_iter={max_iter}; raise max_iter"
        elif np.linalg.svd(best.jac, compute_uv=False)[-1] < 1e-5 or (z - bottom < 1e-3).any():
            failure = "the curve does not determine the parameters, as when the data show no such interaction"
    contrast = float(np.mean(residuals(z) ** 2) * size**2)
    return Contrast(params_at(z), contrast, curve, np.asarray(theory(curve.r, **params_at(z))), failure, at_bound)
