"""The one table of routes. A fit takes the first for its method whose structure the model has.

The structures come in order of preference, so a model's first route is also its default method. Those at the end need
only the NumPyro program, so an unusual prior is slower and never refused.
"""

from ppmodels._core.errors import suggestion
from ppmodels.data._replicates import Records
from ppmodels.inference.program._em import em
from ppmodels.inference.program._laplace import laplace
from ppmodels.inference.program._latent import sampled_estimate, sampled_program
from ppmodels.inference.program._mcmc import mcmc
from ppmodels.inference.program._mle import mle
from ppmodels.inference.program._svi import svi
from ppmodels.inference.structured._blocks import (
    added_laplace,
    block_em,
    block_laplace,
    block_mcmc,
    block_svi,
    field_em,
    field_mcmc,
)
from ppmodels.inference.structured._composite import calibrated_laplace, composite
from ppmodels.inference.structured._contrast import contrast
from ppmodels.inference.structured._exchange import exchange
from ppmodels.inference.structured._labels import label_em, label_mcmc
from ppmodels.inference.structured._link_routes import link_laplace, link_mcmc, link_mle
from ppmodels.inference.structured._marginal import marginal_em, marginal_laplace
from ppmodels.inference.structured._path import path_em, path_laplace
from ppmodels.inference.structured._path_sampler import path_mcmc
from ppmodels.inference.structured._points import point_em, point_mcmc
from ppmodels.inference.structured._shrinkage import shrinkage_laplace, shrinkage_mcmc
from ppmodels.models import Model
from ppmodels.structures import (
    AddedField,
    CompositeLikelihood,
    ExponentialFamily,
    GaussianBlock,
    Labels,
    LatentField,
    LatentPoints,
    LatentProgram,
    Likelihood,
    Links,
    Marginal,
    MarkovPath,
    MissingData,
    Moments,
    Route,
    Shrinkage,
    Structure,
)
from ppmodels.structures._structure import ROUTES

ROUTES += [
    Route("em", MarkovPath, path_em),
    Route("laplace", MarkovPath, path_laplace),
    Route("mcmc", MarkovPath, path_mcmc),
    Route("em", Labels, label_em),
    Route("mcmc", Labels, label_mcmc),
    Route("mcmc", LatentPoints, point_mcmc),
    Route("em", LatentPoints, point_em),
    Route("laplace", CompositeLikelihood, calibrated_laplace),
    Route("composite", CompositeLikelihood, composite),
    Route("mcmc", ExponentialFamily, exchange),
    Route("contrast", Moments, contrast),
    Route("laplace", Marginal, marginal_laplace),
    Route("em", Marginal, marginal_em, instead="Newton's method"),
    Route("laplace", LatentField, block_laplace),
    Route("em", LatentField, field_em),
    Route("mcmc", LatentField, field_mcmc),
    Route("laplace", Links, link_laplace),
    Route("mle", Links, link_mle),
    Route("mcmc", Links, link_mcmc),
    Route("laplace", Shrinkage, shrinkage_laplace),
    Route("em", Shrinkage, shrinkage_laplace, instead="laplace"),
    Route("mcmc", Shrinkage, shrinkage_mcmc),
    Route("laplace", AddedField, added_laplace),
    Route("laplace", GaussianBlock, block_laplace),
    Route("em", GaussianBlock, block_em, instead="quasi-Newton steps"),
    Route("mcmc", GaussianBlock, block_mcmc),
    Route("svi", GaussianBlock, block_svi),
    Route("laplace", Likelihood, laplace),
    Route("mle", Likelihood, mle),
    Route("em", MissingData, em),
    Route("mcmc", Likelihood, mcmc),
    Route("svi", Likelihood, svi),
    Route("em", LatentProgram, sampled_estimate, instead="sampling"),
    Route("laplace", LatentProgram, sampled_estimate, instead="sampling"),
    Route("mcmc", LatentProgram, sampled_program),
]


def route_for(model: Model, method: str, records: Records) -> tuple[Route, Structure]:
    model.check_covers(records)
    for route in ROUTES:
        if route.method == method and route.structure in model.offers:
            structure = model.structure(route.structure, records)
            if structure is not None:
                return route, structure
    others = [
        each.method for each in ROUTES if each.structure in model.offers and model.structure(each.structure, records)
    ]
    raise ValueError(f"{model!r} has no method {method!r}. {suggestion(method, list(dict.fromkeys(others)))}")
