"""The Laplace approximation: a Gaussian at the posterior mode of the unconstrained coordinates."""

from collections.abc import Sequence

from ppmodels._core.threads import one_blas_thread
from ppmodels.inference._density import Density
from ppmodels.inference._gaussian import advice_from, at_mode, importance_check, standard_noise
from ppmodels.inference._nested import find_peak, integrated
from ppmodels.inference._newton import Optimum
from ppmodels.inference._result import GAUSSIAN, Result
from ppmodels.inference._search import Job, find_mode


def laplace(
    job: Job,
    *,
    num_samples: int = 500,
    num_chains: int = 4,
    max_iter: int = 200,
    tol: float | None = None,
    latent: Sequence[str] | str | None = None,
) -> Result:
    if latent or job.model._latent_sites():
        with one_blas_thread():
            peak = find_peak(job, max_iter, tol, latent=[latent] if isinstance(latent, str) else latent)
            return integrated(job, peak, num_chains, num_samples)
    return posterior_at_mode(*find_mode(job, max_iter, 1e-9 if tol is None else tol), job.seed, num_chains, num_samples)


def posterior_at_mode(
    density: Density, optimum: Optimum, seed: int, num_chains: int, num_samples: int, check: bool = True
) -> Result:
    gaussian, is_maximum = at_mode(optimum)
    noise = standard_noise(seed, num_chains, num_samples, len(gaussian.mean))
    failure = optimum.failure
    if failure is None and not is_maximum:
        failure = 'the posterior is flat or curves upward in some direction; tighten the priors or use "mcmc"'
    checked = importance_check(density, gaussian, noise) if check and failure is None else {}
    return Result(
        model=density.model,
        params=density.constrain(gaussian.mean),
        draws=density.constrain(gaussian.at(noise)),
        log_likelihood=optimum.point.log_likelihood,
        uncertainty=GAUSSIAN,
        failures=() if failure is None else (failure,),
        advice=advice_from(checked),
        diagnostics=checked,
        objective=optimum.history,
    )
