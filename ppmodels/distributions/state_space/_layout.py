"""Between a state-space model's parameters by name, and its ``System``."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels.distributions.state_space._correlated import correlated, decorrelated
from ppmodels.distributions.state_space._system import System
from ppmodels.parameters._parameter import Params

NOISE = "signal_noise"
LINKS = "signal_links"


@dataclass(frozen=True)
class ParameterLayout:
    """With a full covariance, the signals' *raw* parameters are those of their regressions on one another.

    Attributes:
        prefixes: Before the names of the parameters of counts and of signals; None if those are not modelled.
        level: Of each signal, if their covariance is full.
    """

    prefixes: tuple[str | None, str | None]
    is_walk: bool
    level: tuple[float, ...] = ()

    def _rows(self, params: Params, prefix: str | None, xp: Any) -> Any:
        names = [f"{prefix}{name}" for name in ("loadings", "bias", "coef")]
        return xp.column_stack([params[name] for name in names if name in params])

    def _named(self, rows: Any, prefix: str | None, d: int) -> dict[str, Any]:
        named = {f"{prefix}loadings": rows[:, :d], f"{prefix}bias": rows[:, d]}
        return named | ({f"{prefix}coef": rows[:, d + 1 :]} if rows.shape[1] > d + 1 else {})

    def raw(self, params: Params, xp: Any = np) -> dict[str, Any]:
        if not self.level:
            return dict(params)
        d = len(params["transition"])
        rows = self._rows(params, self.prefixes[1], xp)
        rows, links, variances = decorrelated(rows, params[NOISE], np.array(self.level), d, xp)
        return {**params, **self._named(rows, self.prefixes[1], d), LINKS: links, NOISE: variances}

    def reported(self, raw: Params, xp: Any = np) -> dict[str, Any]:
        if not self.level:
            return dict(raw)
        d = len(raw["transition"])
        rows = self._rows(raw, self.prefixes[1], xp)
        rows, covariance = correlated(rows, raw[LINKS], raw[NOISE], np.array(self.level), d, xp)
        others = {name: value for name, value in raw.items() if name != LINKS}
        return others | self._named(rows, self.prefixes[1], d) | {NOISE: covariance}

    def of_raw(self, raw: Params, xp: Any = np) -> System:
        """It only places the entries, so it serves for those of the priors too."""
        weights = xp.vstack([self._rows(raw, prefix, xp) for prefix in self.prefixes if prefix is not None])
        if self.level:
            weights = xp.hstack([weights, xp.pad(raw[LINKS], ((len(weights) - len(self.level), 0), (0, 0)))])
        return System(
            **{name: raw[name] for name in ("transition", "state_noise", "initial_mean", "initial_cov")},
            input_weights=raw.get("input_weights", np.zeros((len(raw["transition"]), 0))),
            weights=weights,
            signal_noise=raw.get(NOISE, np.zeros(0)),
            signal_level=np.array(self.level),
            is_walk=np.bool_(self.is_walk),
        )

    def system(self, params: Params, xp: Any = np) -> System:
        return self.of_raw(self.raw(params, xp), xp)

    def params(self, system: System) -> dict[str, np.ndarray]:
        names = ["transition", "state_noise", "initial_mean", "initial_cov"]
        names += ["input_weights"] if system.input_weights.size else []
        raw = {name: getattr(system, name) for name in names}
        weights = system.weights[:, : system.weights.shape[1] - len(self.level)]
        for prefix, rows in zip(self.prefixes, np.split(weights, [system.n_channels]), strict=True):
            if prefix is not None:
                raw |= self._named(rows, prefix, system.dim)
        if self.prefixes[1] is not None:
            raw[NOISE] = system.signal_noise
        return self.reported(raw | ({LINKS: system.links} if self.level else {}))


def whitened(system: System) -> System:
    """The same dynamics in the frame of a fit: with a stationary covariance of the identity, or a walk's noise so."""
    from scipy.linalg import solve_discrete_lyapunov

    if not system.is_walk and np.abs(np.linalg.eigvals(system.transition)).max() >= 1:
        raise ValueError('A start needs a stable transition. For a random walk, give dynamics="random_walk".')
    covariance = (
        system.state_noise if system.is_walk else solve_discrete_lyapunov(system.transition, system.state_noise)
    )
    root = np.linalg.cholesky(covariance)
    moved = {name: np.linalg.solve(root, getattr(system, name)) for name in ("initial_mean", "input_weights")}
    weights = np.hstack([system.loadings @ root, system.weights[:, system.dim :]])
    return replace(system, transition=np.linalg.solve(root, system.transition @ root), weights=weights, **moved)
