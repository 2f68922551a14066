"""The search for a mode: several starts, and quadrature refined until it is accurate there."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ppmodels._core.progress import progress_bar
from ppmodels.data._replicates import Records
from ppmodels.domains._sweep import TooRough
from ppmodels.inference.core._density import Density, Start
from ppmodels.inference.core._newton import Optimum, newton
from ppmodels.models import Model
from ppmodels.models._life_cycle import refined
from ppmodels.models._model import Kind

Maximiser = Callable[[Density, Start, int, float, Callable[[], Any]], Optimum]

_PRIOR_DRAWS = 128
_PRIOR_STARTS = 6
REFINEMENTS = 5


@dataclass(frozen=True)
class Job:
    """What every backend is given: a frozen model, its data, and the options common to all.

    ``n_parts`` is the number of such jobs that make up the fit, and so share the effort that it may take.
    """

    model: Model
    records: Records
    seed: int
    progress: bool | None
    checkpoint: Any = None
    n_parts: int = 1
    structure: Any = None

    def offered(self, kind: type[Kind]) -> Kind:
        """The structure that its route was chosen by, or another that the model is known to have."""
        found = self.structure if isinstance(self.structure, kind) else kind.of(self.model, self.records)
        assert found is not None
        return found

    def with_model(self, model: Model) -> "Job":
        """For a changed model, which has structures of its own."""
        return replace(self, model=model, structure=None)


def find_mode(
    job: Job, max_iter: int, tol: float, *, use_priors: bool = True, maximise: Maximiser = newton
) -> tuple[Density, Optimum]:
    density = Density(job.model if use_priors else job.model._for_likelihood(), job.records, use_priors)
    with progress_bar("optimising", None, job.progress) as bar:
        found = [maximise(density, start, max_iter, tol, bar.update) for start in starts_of(density, job.seed)]
        best = max(found, key=lambda each: (each.point.finite, each.failure is None, each.point.value))
        if not best.point.finite:
            raise ValueError(
                f"{job.model!r} gives these data no finite log density at any starting point. The intensity "
                "must be positive at every event and nowhere negative: check the fixed values and the "
                "priors, and whether the intensity needs a background rate."
            )
        others = tuple(each for each in found if each is not best)
        for _ in range(REFINEMENTS):
            finer = refined(density.model, density.constrain(best.point.z), job.records)
            if finer is None:
                return density, replace(best, others=others)
            density = Density(finer, job.records, use_priors)
            best = maximise(density, replace(best.start, z=best.point.z), max_iter, tol, bar.update)
    raise unsettled(job.model)


def unsettled(model: Model) -> TooRough:
    """For a search whose quadrature is still off after its last refinement."""
    return TooRough(
        f"The integral of the intensity of {model!r} does not settle: each of {REFINEMENTS} finer rules moved the "
        "estimate to where that rule was off again. Usually a peak or a kernel is shrinking onto some events. Give "
        "its width a prior that keeps it from 0, or give the exact integral."
    )


def starts_of(density: Density, seed: int) -> list[Start]:
    try:
        offered = [density.start(values) for values in density.model._starts(density.records)]
        return offered or _best_of_prior(density, seed)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            f"{density.model!r} cannot be differentiated. Write functions of parameters with jax.numpy, not "
            "numpy or math, and use jnp.where in place of if."
        ) from error


def _best_of_prior(density: Density, seed: int) -> list[Start]:
    draws = density.prior_starts(_PRIOR_DRAWS, seed)
    zs = np.nan_to_num([draw.z for draw in draws], posinf=0, neginf=0)
    order = np.argsort(-density.values(zs))[:_PRIOR_STARTS]
    return [replace(draws[0], z=z) for z in [np.median(zs, axis=0), *zs[order]]]
