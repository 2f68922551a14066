"""Scores of left-out blocks for a Laplace fit of a field, with no refit."""

import numpy as np

from ppmodels._core.parallel import run_each
from ppmodels._core.threads import one_blas_thread
from ppmodels.data._blocks import Blocks
from ppmodels.inference import Fit
from ppmodels.inference.core._result import GAUSSIAN
from ppmodels.inference.posterior._draws import block_log_likelihood, flat_draws
from ppmodels.inference.structured._conditional import FieldBlock
from ppmodels.inference.structured._removal import Removal
from ppmodels.structures import LatentField

# Between a block's log-likelihood as a field of its own and as a part of the whole, which differ in their quadrature.
_MOST_MISMATCH = 0.1


def removed_scores(fit: Fit, blocks: Blocks, units: np.ndarray, progress: bool | None) -> np.ndarray:
    """The log predictive density of each of some blocks given the others, or NaN where it needs a refit."""
    unknown = np.full(len(units), np.nan)
    model, records = fit.model, fit._records
    if not (len(units) and fit.converged and fit.uncertainty == GAUSSIAN and LatentField in model.offers):
        return unknown
    field = model.structure(LatentField, records)
    if field is None or not field.is_concave or fit.options.get("use_priors") is False:
        return unknown
    with one_blas_thread():
        try:
            removal = Removal(FieldBlock(model, records, field), flat_draws(fit))
        except np.linalg.LinAlgError:
            return unknown
        mode = removal.centre.mode
        at_mode = Fit.from_params(model, fit.data, field.params(mode) | removal.hyper | model.fixed())
        in_whole = block_log_likelihood(at_mode, records, blocks).ravel()

        def score(unit: int) -> float:
            alone = blocks.alone(records, unit)
            part = model.structure(LatentField, alone) if alone else None
            if part is None or part.size != field.size:
                return np.nan
            mismatch = in_whole[unit] - part.likelihood(mode)[0]
            if not abs(mismatch) <= _MOST_MISMATCH:
                return np.nan
            return mismatch + removal.log_density(part, np.random.default_rng([fit.seed, unit]))

        return np.array(run_each(score, units.tolist(), None, "leaving out", progress))
