"""Model comparison."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import ConvergenceWarning, check_choice, check_integer, warn
from ppmodels._core.precision import in_float64
from ppmodels._core.progress import progress_bar
from ppmodels.data._blocks import default_blocks
from ppmodels.data._record import Timed
from ppmodels.data._replicates import difference
from ppmodels.diagnostics._future import first_scored, leave_future_out
from ppmodels.diagnostics._verdict import check_fit, check_scorable
from ppmodels.inference import Fit

LEAVE_FUTURE_OUT = "leave-future-out"


@in_float64
def compare(
    fits: Mapping[str, Fit],
    *,
    scheme: str | None = None,
    n_blocks: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Rank fits of the same data by how well they predict what they have not seen.

    The window is cut into blocks. Each block after the first fifth is scored by the posterior given all that
    came before it, refitting with each fit's own method where importance sampling is not reliable.

    Args:
        fits: Fits by name.
        scheme: ``"leave-future-out"``.
        n_blocks: The number of blocks in each record.
        progress: As for ``pp.fit``.

    Returns:
        A row for each fit, best first. ``elpd`` is the sum of the scores and ``se`` its standard error;
        ``elpd_diff`` is how far it lies behind the best and ``dse`` the standard error of that; ``weight`` is
        its stacking weight. ``.attrs`` holds the ``scheme``, and each fit's ``pointwise`` scores and ``refits``.

    Example:
        >>> quakes = pp.datasets.ridgecrest()
        >>> pp.compare({"poisson": pp.fit(pp.Poisson(), quakes), "hawkes": pp.fit(pp.Hawkes(), quakes)}).index[0]
        'hawkes'
    """
    check_choice("scheme", scheme or LEAVE_FUTURE_OUT, [LEAVE_FUTURE_OUT])
    records = _shared_records(fits)
    blocks = default_blocks(records, None if n_blocks is None else check_integer("n_blocks", n_blocks, least=3))
    if blocks.shape[1] < 3:
        raise ValueError("Comparison needs three or more bins in every record, to train on some and score others.")
    with progress_bar("comparing", len(fits) * (blocks.shape[1] - first_scored(blocks)), progress) as bar:
        found = {name: leave_future_out(fit, blocks, bar.update) for name, fit in fits.items()}
    for name, each in found.items():
        if each.failures:
            message = f"{each.failures} of {each.refits} refits of {name!r} did not converge, so its score may be off."
            warn(message, ConvergenceWarning)
    table = ranking({name: each.pointwise for name, each in found.items()})
    table.attrs = {
        "scheme": LEAVE_FUTURE_OUT,
        "pointwise": {name: each.pointwise.tolist() for name, each in found.items()},
        "refits": {name: each.refits for name, each in found.items()},
    }
    return table


def _shared_records(fits: Any) -> Any:
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("compare needs a dict of fits by name, as in {'poisson': fit, 'hawkes': other}.")
    first, *others = fits
    for fit in fits.values():
        check_scorable(fit)
    records = check_fit(fits[first], Timed, "A pattern has no future; give the exports to az.compare.")._records
    for name in others:
        differs = difference(records, check_fit(fits[name])._records)
        if differs:
            raise ValueError(f"{first!r} and {name!r} are fits of different data: they differ in their {differs}.")
    return records


def ranking(pointwise: Mapping[str, np.ndarray]) -> pd.DataFrame:
    scores = np.array(list(pointwise.values()))
    possible = np.isfinite(scores).all(axis=1)
    if not possible.any():
        raise ValueError("Every model gives zero probability to some held-out event, so none can be ranked.")
    elpd = np.where(possible, scores.sum(axis=1), -np.inf)
    best = scores[np.argmax(elpd)]
    columns = {name: np.full(len(scores), np.inf) for name in ("se", "dse")} | {"weight": np.zeros(len(scores))}
    columns["se"][possible] = _error_of_sum(scores[possible])
    columns["dse"][possible] = _error_of_sum(best - scores[possible])
    columns["weight"][possible] = stacking_weights(scores[possible])
    table = pd.DataFrame({"elpd": elpd, "elpd_diff": elpd.max() - elpd, **columns}, index=list(pointwise))
    return table[["elpd", "se", "elpd_diff", "dse", "weight"]].sort_values("elpd", ascending=False, kind="stable")


def _error_of_sum(scores: np.ndarray) -> np.ndarray:
    return np.sqrt(scores.shape[1] * scores.var(axis=1, ddof=1))


def stacking_weights(scores: np.ndarray) -> np.ndarray:
    """The mixture of the models' predictions with the highest score. The problem is concave."""
    from scipy.optimize import minimize

    densities = np.exp(scores - scores.max(axis=0))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        # At the optimum of this form the weights sum to one of their own accord.
        mixed = weights @ densities
        return weights.sum() - np.log(mixed).mean(), 1 - (densities / mixed).mean(axis=1)

    start = np.full(len(scores), 1 / len(scores))
    options = {"ftol": 1e-14, "gtol": 1e-9}
    weights = minimize(loss, start, jac=True, bounds=[(1e-12, None)] * len(start), options=options).x
    weights = np.where(weights < 1e-9, 0, weights)
    return weights / weights.sum()
