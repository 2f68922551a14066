"""The one table of routes. A fit takes the first for its method whose structure the model has and whose ``when`` holds.

The structures come in order of preference, so a model's first route is also its default method. Those at the end need
only the NumPyro program, so an unusual prior is slower and never refused.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ppmodels._core.errors import suggestion
from ppmodels.inference.core._search import Job
from ppmodels.inference.engines.cluster._backends import LatentPoints, point_em, point_mcmc
from ppmodels.inference.engines.groups._backends import RandomIntercepts, marginal_em, marginal_laplace
from ppmodels.inference.engines.labels._backends import Labels, label_em, label_mcmc
from ppmodels.inference.engines.links import _backends as links
from ppmodels.inference.engines.links._structure import Links
from ppmodels.inference.engines.patterns._composite import calibrated_laplace, composite
from ppmodels.inference.engines.patterns._contrast import contrast
from ppmodels.inference.engines.patterns._criteria import CompositeLikelihood, Moments
from ppmodels.inference.engines.patterns._exchange import ExponentialFamily, exchange
from ppmodels.inference.engines.state_space._backends import MarkovPath, path_em, path_laplace
from ppmodels.inference.engines.state_space._sampler import path_mcmc
from ppmodels.inference.gaussian import _backends as gaussian
from ppmodels.inference.gaussian._structure import AddedField, LatentBlocks
from ppmodels.inference.program._em import em
from ppmodels.inference.program._laplace import laplace
from ppmodels.inference.program._mcmc import mcmc, sampled_estimate, sampled_program
from ppmodels.inference.program._mle import mle
from ppmodels.inference.program._svi import svi
from ppmodels.models._life_cycle import check_covers
from ppmodels.structures import GaussianBlock, LatentProgram, Likelihood, MissingData, Route
from ppmodels.structures._structure import ROUTES, routes_for

ROUTES += [
    Route("em", MarkovPath, path_em),
    Route("laplace", MarkovPath, path_laplace, leaves_repair=True),
    Route("mcmc", MarkovPath, path_mcmc),
    Route("em", Labels, label_em),
    Route("mcmc", Labels, label_mcmc),
    Route("mcmc", LatentPoints, point_mcmc),
    Route("em", LatentPoints, point_em),
    Route("laplace", CompositeLikelihood, calibrated_laplace, leaves_repair=True),
    Route("composite", CompositeLikelihood, composite),
    Route("mcmc", ExponentialFamily, exchange),
    Route("contrast", Moments, contrast),
    Route("laplace", Links, links.link_laplace, when=links.may_sample),
    Route("mle", Links, links.link_mle, when=links.is_worth_profiling),
    Route("mcmc", Links, links.link_mcmc, when=links.is_not_for_nuts),
    Route("laplace", RandomIntercepts, marginal_laplace, when=gaussian.has_no_sites),
    Route("em", RandomIntercepts, marginal_em, instead="Newton's method"),
    Route("laplace", LatentBlocks, gaussian.nested_laplace),
    Route("em", LatentBlocks, gaussian.nested_em, when=gaussian.has_m_step, leaves_repair=True),
    Route("em", LatentBlocks, gaussian.nested_em, instead="laplace", leaves_repair=True),
    Route("mcmc", LatentBlocks, gaussian.nested_mcmc),
    Route("laplace", AddedField, gaussian.nested_laplace),
    Route("laplace", GaussianBlock, gaussian.nested_laplace),
    Route("em", GaussianBlock, gaussian.nested_em, instead="quasi-Newton steps", leaves_repair=True),
    Route("mcmc", GaussianBlock, gaussian.nested_mcmc),
    Route("svi", GaussianBlock, gaussian.nested_svi, leaves_repair=True),
    Route("laplace", Likelihood, gaussian.hierarchy_laplace, when=gaussian.may_hide_a_block),
    Route("laplace", Likelihood, laplace),
    Route("mle", Likelihood, mle),
    Route("em", MissingData, em, leaves_repair=True),
    Route("mcmc", Likelihood, mcmc),
    Route("svi", Likelihood, svi, leaves_repair=True),
    Route("em", LatentProgram, sampled_estimate, instead="sampling"),
    Route("laplace", LatentProgram, sampled_estimate, instead="sampling"),
    Route("mcmc", LatentProgram, sampled_program),
]


def route_for(job: Job, method: str, options: Mapping[str, Any]) -> tuple[Route, Job]:
    """The route to take, and the job with its structure."""
    model, records = job.model, job.records
    check_covers(model, records)
    structure_of: Any = functools.cache(lambda kind: kind.of(model, records))
    for route in routes_for(model):
        if route.method == method and structure_of(route.structure) is not None:
            job = replace(job, structure=structure_of(route.structure))
            if route.when(job, options):
                return route, job
    others = dict.fromkeys(route.method for route in routes_for(model) if structure_of(route.structure) is not None)
    raise ValueError(f"{model!r} has no method {method!r}. {suggestion(method, list(others))}")
