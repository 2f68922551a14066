"""Log-Gaussian Cox processes."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from harness import measure, measure_r, shared_file, target

Side = Callable[[], dict[str, Any]]
BEI = ((0, 1000), (0, 500))
SQUARE = ((0, 1), (0, 1))

# The same 32 by 16 cubic tensor basis, on the covariates' own pixels, with the quickest of bam's settings.
BAM = """
library(mgcv)
cells <- data.frame(x = input$x, y = input$y, elev = input$elev, grad = input$grad, n = input$n, area = input$area)
run <- function() {
  fit <- bam(n ~ elev + grad + te(x, y, bs = "ps", k = c(32, 16)), offset = log(area), family = poisson,
             data = cells, discrete = TRUE, nthreads = input$threads)
  list(log_rate = as.numeric(fit$linear.predictors) - log(cells$area))
}
"""


def centres(n: int) -> np.ndarray:
    return (np.arange(n) + 0.5) / n


def ppmodels_bei(points: np.ndarray, axes: Any, layers: dict[str, np.ndarray]) -> Side:
    import ppmodels as pp

    warnings.simplefilter("ignore", pp.ApproximationWarning)

    def run() -> dict[str, Any]:
        covariates = {name: pp.Raster(values, *axes) for name, values in layers.items()}
        return pp.fit(pp.LGCP((32, 16), covariates), pp.Pattern(points, BEI)).params

    return run


def ppmodels_fixed(points: np.ndarray) -> Side:
    import ppmodels as pp

    def run() -> dict[str, Any]:
        model = pp.LGCP(24, n_cells=128, priors={"length_scale": 0.15, "field_sd": 1.0})
        return pp.fit(model, pp.Pattern(points, SQUARE)).params

    return run


def nstat_fixed(points: np.ndarray) -> Side:
    from nstat.extras.spatial import MaternPrior, lgcp_fit_glm
    from nstat.extras.spatial.basis import BSplineBasis2D

    def run() -> dict[str, Any]:
        basis = BSplineBasis2D.from_grid(centres(128), centres(128), 24)
        found = lgcp_fit_glm(points, SQUARE, basis, MaternPrior(1.5, 0.15, 1.0), grid=128)
        return {"at": found.grid, "log_rate": found.f_mode}

    return run


def ppmodels_large(points: np.ndarray) -> Side:
    import ppmodels as pp

    return lambda: pp.fit(pp.LGCP(100), pp.Pattern(points, SQUARE)).params


def log_rate(params: dict[str, Any], window: Any, at: np.ndarray) -> np.ndarray:
    import ppmodels as pp

    basis = pp.bases.Tensor(*map(pp.bases.BSpline, params["weights"].shape)).over(window)
    return params["intercept"] + basis.design(at, sparse=True) @ params["weights"].ravel()


def study_learned() -> None:
    """bei with 32 by 16 weights, two covariates and learned hyperparameters."""
    points = np.loadtxt(shared_file("bei.csv"), delimiter=",", skiprows=1)
    tables = {name: np.loadtxt(shared_file(f"bei_{name}.csv"), delimiter=",", skiprows=1) for name in ("elev", "grad")}
    at, layers = tables["elev"][:, :2], {name: table[:, 2].reshape(201, 101) for name, table in tables.items()}
    ours = measure(ppmodels_bei, points, (np.unique(at[:, 0]), np.unique(at[:, 1])), layers)
    cells = {"x": at[:, 0], "y": at[:, 1], **{name: table[:, 2] for name, table in tables.items()}}
    cells["n"] = np.bincount(np.rint(points / 5).astype(int) @ [101, 1], minlength=len(at))
    cells["area"] = np.prod(np.where((at == 0) | (at == [1000, 500]), 2.5, 5), axis=1)
    peer = min((measure_r(f"bam, {k} thread(s)", BAM, cells | {"threads": k}) for k in (1, 2)), key=lambda t: t.warm)
    rate = log_rate(ours.answer, BEI, at) + np.column_stack([cells["elev"], cells["grad"]]) @ ours.answer["coef"]
    target("correlation of the log rates", np.corrcoef(rate, peer.answer["log_rate"])[0, 1], low=0.95)
    target("learned, times faster than bam", peer.warm / ours.warm, low=3)


def study_fixed() -> None:
    """24 by 24 weights and 128 by 128 cells, with fixed hyperparameters."""
    import ppmodels as pp

    points = pp.LGCP(24).simulate({"intercept": 7.5, "length_scale": 0.15, "field_sd": 1.0}, SQUARE).points
    ours, peer = measure(ppmodels_fixed, points), measure(nstat_fixed, points, peer=True, repeats=1)
    rate = log_rate(ours.answer, SQUARE, peer.answer["at"])
    target("correlation of the log rates", np.corrcoef(rate, peer.answer["log_rate"])[0, 1], low=0.99)
    target("fixed, times faster than nstat", peer.warm / ours.warm, low=50)


def study_million() -> None:
    """A million points with 100 by 100 weights and learned hyperparameters."""
    import ppmodels as pp

    points = pp.LGCP(100).simulate({"intercept": 13.5, "length_scale": 0.04, "field_sd": 1.0}, SQUARE).points
    points = np.random.default_rng(0).permutation(points)[:1_000_000]
    target("points", len(points), low=1_000_000)
    ours = measure(ppmodels_large, points, repeats=0)
    target("length scale over the truth", ours.answer["length_scale"] / 0.04, 0.8, 1.25)
    target("seconds, first call", ours.first, high=60)
    target("peak memory, MB", ours.megabytes, high=4000)
