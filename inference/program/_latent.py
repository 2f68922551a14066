"""The last resort: NUTS on a program with latent variables that nothing can integrate out."""

import numpy as np

from ppmodels._core.errors import check_integer, check_probability
from ppmodels._core.limits import check_parameters
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._gaussian import Gaussian
from ppmodels.inference.core._repair import Shape, by_sampling
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job, starts_of
from ppmodels.inference.program._mcmc import Frame, Settings, sample_nuts

_WARMUP = 1000


def sampled_program(
    job: Job,
    *,
    num_samples: int = 500,
    num_warmup: int = _WARMUP,
    num_chains: int = 4,
    target_accept_prob: float = 0.98,
    max_tree_depth: int = 10,
    restarts: int = 1,
    max_iter: int = 200,
) -> Result:
    """``restarts`` and ``max_iter`` are those of the route that this stands in for. Nothing here is optimised."""
    check_integer("num_samples", num_samples, least=8)
    check_probability("target_accept_prob", target_accept_prob)
    density = Density(job.model, job.records)
    start = starts_of(density, job.seed)[0]
    check_parameters(len(start.z))
    # The start is no mode, so the curvature there only sets the scale of each direction.
    curvature, axes = np.linalg.eigh(-density.at(start.z).hessian * np.outer(start.scale, start.scale))
    gaussian = Gaussian(start.z, start.scale[:, None] * axes / np.sqrt(np.maximum(np.abs(curvature), 1)))
    settings = Settings(num_chains, num_samples, num_warmup, target_accept_prob, max_tree_depth)
    return sample_nuts(job, Frame(density, gaussian, efficiency=0.0), settings)


def sampled_estimate(
    job: Job,
    *,
    num_samples: int = 500,
    num_chains: int = 4,
    restarts: int = 1,
    max_iter: int = 200,
    tol: float | None = None,
) -> Result:
    """In place of an optimum, whose options it accepts."""

    def sample(num_chains: int, num_samples: int) -> Result:
        return sampled_program(job, num_chains=num_chains, num_samples=num_samples)

    return by_sampling(sample, Shape(num_chains, num_samples), "no faster route takes this model and these priors")
