"""One model fitted to many data sets."""

from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from ppmodels._core.errors import ApproximationWarning, ConvergenceWarning, check_integer, warn
from ppmodels._core.parallel import run_each
from ppmodels.inference.io._witness import agree, holds_own_code, witness
from ppmodels.inference.posterior._fit import Fit, check_model
from ppmodels.inference.posterior._fitting import fit_quietly


@dataclass(frozen=True)
class FailedFit:
    """Stands in for a fit that raised an error. It is false, so ``[fit for fit in fits if fit]`` keeps the others."""

    error: Exception
    converged = False

    def __bool__(self) -> bool:
        return False


def fit_many(
    model: Any,
    datasets: Iterable[Any] | Mapping[Any, Any],
    method: str | None = None,
    *,
    executor: Any = None,
    seed: int = 0,
    n_blocks: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """Fit a model to each data set separately. Each result is what ``pp.fit`` gives with the same arguments.

    Args:
        model, method, seed, n_blocks, progress, **options: As for ``pp.fit``.
        datasets: A list of data objects, or of lists of replicates; or a dict of those.
        executor: A ``concurrent.futures`` executor or a Dask ``Client``. By default the fits run here, in turn.
            A process pool must use the "spawn" context. Each worker compiles once for data of similar size.

    Returns:
        A list, or a dict with the same keys. A fit that raised an error is a ``FailedFit``, with one warning for all.

    Example:
        >>> fits = pp.fit_many(pp.Poisson(), [pp.Events([1, 2], (0, 4)), pp.Events([3], (0, 4))], "mle")
        >>> [float(fit.params["rate"].round(4)) for fit in fits]
        [0.5, 0.25]
    """
    check_model(model)
    if not isinstance(datasets, Iterable):
        raise ValueError(
            f"datasets must be a list or a dict of data sets; got {type(datasets).__name__}. Use pp.fit for one."
        )
    named = dict(datasets) if isinstance(datasets, Mapping) else dict(enumerate(datasets))
    n_blocks = None if n_blocks is None else check_integer("n_blocks", n_blocks)

    def one(data: Any) -> Fit | FailedFit:
        try:
            fitted = fit_quietly(model, data, method, seed, False, options)
        except Exception as error:
            return FailedFit(error.with_traceback(None))
        fitted.n_blocks = n_blocks
        return fitted

    fits = dict(zip(named, run_each(one, named.values(), executor, "fitting", progress, lost=FailedFit), strict=True))
    if executor is not None and not isinstance(executor, ThreadPoolExecutor) and holds_own_code(model):
        _check_workers([fit for fit in fits.values() if fit][:1], executor)
    troubles: list[tuple[str, dict[Any, Any], type[Warning]]] = [
        ("failed", {key: fit.error for key, fit in fits.items() if not fit}, UserWarning),
        (
            "did not converge",
            {key: fit.notes[0] for key, fit in fits.items() if fit and not fit.converged},
            ConvergenceWarning,
        ),
        (
            "have advice in .notes",
            {key: fit.notes[0] for key, fit in fits.items() if fit.converged and fit.notes},
            ApproximationWarning,
        ),
    ]
    for what, found, category in troubles:
        for key, reason in list(found.items())[:1]:
            warn(f"{len(found)} of {len(fits)} fits {what}. The first is {key!r}: {reason}", category)
    return fits if isinstance(datasets, Mapping) else list(fits.values())


def _check_workers(fits: list[Fit], executor: Any) -> None:
    """A worker imports a module afresh, and so misses any change that was made here to its globals."""

    def witness_of(fit: Fit) -> list[float]:
        return witness(fit.model, fit._records, fit.params)

    for fit, there in zip(fits, run_each(witness_of, fits, executor, "checking", False), strict=True):
        if not agree(witness_of(fit), there):
            raise ValueError(
                f"A function of yours in {fit.model!r} gives other values on the workers than here. They import its "
                "module afresh, and do not see changes to its globals. Bind those with functools.partial, or a closure."
            )
