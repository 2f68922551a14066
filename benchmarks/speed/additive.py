"""Additive models against mgcv, lme4 and glmmTMB."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from harness import measure, measure_r, shared_file, target

Side = Callable[[], dict[str, Any]]
BEI = ((0, 1000), (0, 500))

# The same bases, on the covariates' own pixels, with the quickest of bam's settings.
BAM = """
library(mgcv)
cells <- data.frame(x = input$x, y = input$y, elev = input$elev, grad = input$grad, aspect = factor(input$aspect),
                    n = input$n, area = input$area)
run <- function() {
  fit <- bam(n ~ aspect + s(elev, bs = "ps", k = 20) + s(grad, bs = "ps", k = 20) + te(x, y, bs = "ps", k = c(32, 16)),
             offset = log(area), family = poisson, data = cells, discrete = TRUE, nthreads = input$threads)
  list(log_rate = as.numeric(fit$linear.predictors) - log(cells$area))
}
"""
_TABLE = "rows <- data.frame(n = input$n, a = input$a, b = input$b, group = factor(input$group), time = input$time)\n"
_FORMULA = "n ~ a + b + offset(log(time)) + (1 | group), family = poisson, data = rows"
MIXED = {
    "lme4": f"""library(lme4)
{_TABLE}run <- function() {{
  fit <- glmer({_FORMULA})
  list(coef = unname(fixef(fit)), se = unname(sqrt(diag(as.matrix(vcov(fit))))), sd = sqrt(VarCorr(fit)$group[1]))
}}
""",
    "glmmTMB": f"""library(glmmTMB)
{_TABLE}run <- function() {{
  fit <- glmmTMB({_FORMULA})
  list(coef = unname(fixef(fit)$cond), se = unname(sqrt(diag(vcov(fit)$cond))), sd = sqrt(VarCorr(fit)$cond$group[1]))
}}
""",
}


def ppmodels_forest(points: np.ndarray, axes: Any, layers: dict[str, np.ndarray], at: np.ndarray) -> Side:
    import ppmodels as pp
    from ppmodels.terms import Factor, Field, Smooth

    warnings.simplefilter("ignore", pp.ApproximationWarning)

    def run() -> dict[str, Any]:
        rasters = {name: pp.Raster(values, *axes) for name, values in layers.items()}
        terms = {name: Smooth(rasters[name], n_basis=20) for name in ("elev", "grad")}
        model = pp.Additive(terms | {"aspect": Factor(rasters["aspect"]), "field": Field(n_basis=(32, 16))})
        fit = pp.fit(model, pp.Pattern(points, BEI))
        return {"rate": pp.Fit.from_params(fit.model, fit.data, fit.params).intensity(at).mean} if len(at) else {}

    return run


def ppmodels_groups(table: dict[str, np.ndarray]) -> Side:
    import ppmodels as pp
    from ppmodels.terms import Group, Linear

    rng = np.random.default_rng(0)
    records = [
        pp.Events(rng.uniform(0, time, n), (0, time), attributes={"a": a, "b": b, "group": group})
        for n, a, b, group, time in zip(*(table[name] for name in ("n", "a", "b", "group", "time")), strict=True)
    ]

    def run() -> dict[str, Any]:
        fit = pp.fit(pp.Additive({"coef": Linear(["a", "b"]), "group": Group("group")}), records)
        return {"coef": np.append(fit.params["intercept"], fit.params["coef"]), "sd": fit.params["group_sd"]}

    return run


def study_forest() -> None:
    """bei with a field of 32 by 16 weights, two smooths of 20, and a factor of four aspects."""
    points = np.loadtxt(shared_file("bei.csv"), delimiter=",", skiprows=1)
    tables = {name: np.loadtxt(shared_file(f"bei_{name}.csv"), delimiter=",", skiprows=1) for name in ("elev", "grad")}
    at = tables["elev"][:, :2]
    layers = {name: table[:, 2].reshape(201, 101) for name, table in tables.items()}
    east, north = np.gradient(layers["elev"])
    layers["aspect"] = 2.0 * (east > 0) + (north > 0)
    inputs = points, (np.unique(at[:, 0]), np.unique(at[:, 1])), layers
    ours = measure(ppmodels_forest, *inputs, at[:0], repeats=3)
    cells = {"x": at[:, 0], "y": at[:, 1], **{name: values.ravel() for name, values in layers.items()}}
    cells["n"] = np.bincount(np.rint(points / 5).astype(int) @ [101, 1], minlength=len(at))
    cells["area"] = np.prod(np.where((at == 0) | (at == [1000, 500]), 2.5, 5), axis=1)
    peer = min((measure_r(f"bam, {k} thread(s)", BAM, cells | {"threads": k}) for k in (1, 2)), key=lambda t: t.warm)
    rate = ppmodels_forest(*inputs, at)()["rate"]
    target("correlation of the log rates", np.corrcoef(np.log(rate), peer.answer["log_rate"])[0, 1], low=0.95)
    target("forest, times faster than bam", peer.warm / ours.warm, low=3)


def _records(n_records: int, n_groups: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, n_records))
    group = np.arange(n_records) % n_groups
    time = rng.uniform(5, 15, n_records)
    rates = np.exp(0.3 * a - 0.2 * b + 0.5 * rng.standard_normal(n_groups)[group])
    return {"n": rng.poisson(rates * time), "a": a, "b": b, "group": group, "time": time}


def study_groups() -> None:
    """5,000 records of about 12 events, with two covariates and an intercept for each group."""
    for n_groups in (500, 5000):
        print(f"  {n_groups} groups")
        table = _records(5000, n_groups)
        ours = measure(ppmodels_groups, table)
        peer = min((measure_r(name, program, table) for name, program in MIXED.items()), key=lambda t: t.warm)
        gaps = np.abs(ours.answer["coef"] - peer.answer["coef"]) / peer.answer["se"]
        target("largest gap in standard errors", gaps.max(), high=0.2)
        target("spread over the peer's", ours.answer["sd"] / peer.answer["sd"], 0.99, 1.01)
        target(f"{n_groups} groups, times faster than {peer.name}", peer.warm / ours.warm, low=3)


def study_records() -> None:
    """The same with 5,000 and 50,000 records, ten to a group."""
    few, many = (measure(ppmodels_groups, _records(n, n // 10), repeats=3).warm for n in (5000, 50_000))
    target("power of the time in the records", np.log10(many / few), high=1.15)
