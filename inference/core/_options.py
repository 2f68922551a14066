"""The options of the methods, each stated and checked once."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ppmodels._core.errors import check_integer, check_positive, check_probability
from ppmodels.inference.core._approximation import standard_noise
from ppmodels.inference.core._result import Result

MAX_ITER = 200
TREE_DEPTH = 10
DEEPEST = 15
Backend = Callable[..., Result]


@dataclass(frozen=True)
class Shape:
    """How many draws were asked for."""

    num_chains: int = 4
    num_samples: int = 500

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_chains, self.num_samples

    def noise(self, seed: int, size: int) -> np.ndarray:
        return standard_noise(seed, *self.shape, size)


@dataclass(frozen=True)
class Search(Shape):
    """For a method that looks for an optimum. A ``tol`` of None is left to its engine."""

    max_iter: int = MAX_ITER
    tol: Any = None

    def __post_init__(self) -> None:
        check_integer("max_iter", self.max_iter)
        if self.tol is not None:
            check_positive("tol", self.tol)


@dataclass(frozen=True)
class Laplace(Search):
    repair: bool = True


@dataclass(frozen=True)
class Em(Laplace):
    max_iter: int = 1000
    use_priors: bool = True


@dataclass(frozen=True)
class Svi(Laplace):
    max_iter: int = 20_000
    tol: Any = 0.03
    learning_rate: float = 0.03

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("learning_rate", self.learning_rate)


@dataclass(frozen=True)
class Chains(Shape):
    """For a sampler. None leaves a setting to it."""

    num_samples: int = 1000
    num_warmup: int | None = None

    def __post_init__(self) -> None:
        check_integer("num_samples", self.num_samples, least=8)

    def warmup(self, usual: int) -> int:
        return usual if self.num_warmup is None else self.num_warmup


@dataclass(frozen=True)
class Mcmc(Chains):
    """For a Hamiltonian sampler that starts from a mode."""

    target_accept_prob: float | None = None
    max_tree_depth: int = TREE_DEPTH
    max_iter: int = MAX_ITER

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("max_iter", self.max_iter)
        if check_integer("max_tree_depth", self.max_tree_depth) > DEEPEST:
            raise ValueError(f"max_tree_depth can be at most {DEEPEST}; got {self.max_tree_depth}.")
        if self.target_accept_prob is not None:
            check_probability("target_accept_prob", self.target_accept_prob)


def takes(kind: Any, **defaults: Any) -> Callable[[Backend], Backend]:
    """Makes ``function(job, options, *, more)`` a backend whose signature has that kind's options, and any more."""
    shared = {each.name: each.default for each in fields(kind)} | defaults

    def decorated(function: Backend) -> Backend:
        @functools.wraps(function)
        def backend(job: Any, **given: Any) -> Result:
            chosen = {name: given.pop(name) for name in shared.keys() & given.keys()}
            chosen = {name: value for name, value in chosen.items() if value is not None}
            return function(job, kind(**shared | chosen), **given)

        job, _, *more = inspect.signature(function).parameters.values()
        own = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=each) for name, each in shared.items()]
        backend.__signature__ = inspect.Signature([job, *own, *more])  # type: ignore[attr-defined]
        return backend

    return decorated
