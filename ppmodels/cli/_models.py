"""The models that the command line knows, and the flags that they need."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ppmodels as pp

TIME, SPACE = "events", "patterns"
FAMILIES = ("gamma", "inverse_gaussian", "lognormal", "weibull")


@dataclass(frozen=True)
class Entry:
    words: str
    kinds: tuple[str, ...]
    make: Callable[[Any], Any]
    needs: tuple[str, ...] = ()


def _lags(given: Any) -> Any:
    return pp.bases.RaisedCosine(5, (0, given.lags))


def _baseline(given: Any) -> Any:
    return pp.Poisson(covariates=given.covariates) if given.covariates else None


def _additive(given: Any) -> Any:
    covariates = given.covariates or {}
    kinds: dict[str, Any] = {name: pp.terms.Factor if name in given.labels else pp.terms.Linear for name in covariates}
    for option, kind in (("smooth", pp.terms.Smooth), ("factor", pp.terms.Factor), ("group", pp.terms.Group)):
        for name in getattr(given, option) or ():
            if name not in covariates and (option != "smooth" or name not in ("t", "x", "y", "z")):
                raise ValueError(f"{flag(option)} {name} names no covariate. There are {list(covariates)}.")
            kinds[name] = kind
    terms = {name: kind(covariates.get(name, name)) for name, kind in kinds.items()}
    return pp.Additive(terms | ({"field": pp.terms.Field()} if given.field else {}))


def _etas(given: Any, space: str | None = None) -> Any:
    detection = "blind_time" if given.missed else "auto"
    return pp.ETAS(
        given.threshold, baseline=_baseline(given), space=space, taper=bool(given.taper), detection=detection
    )


def _renewal(given: Any) -> Any:
    terms = {name: pp.terms.Linear(covariate) for name, covariate in (given.covariates or {}).items()}
    labelled = {name: pp.terms.Factor(given.covariates[name]) for name in terms if name in given.labels}
    return pp.Renewal(given.intervals or "gamma", terms=terms | labelled)


MODELS = {
    "poisson": Entry(
        "a constant rate, or one by covariates", (TIME, SPACE), lambda a: pp.Poisson(covariates=a.covariates)
    ),
    "trend": Entry(
        "a rate that rises or falls exponentially", (TIME,), lambda a: pp.Poisson(pp.bases.Polynomial(1), a.covariates)
    ),
    "spline": Entry(
        "a smooth rate, from 8 cubic B-splines", (TIME,), lambda a: pp.Poisson(pp.bases.BSpline(8), a.covariates)
    ),
    "lgcp": Entry(
        "a smooth rate, whose smoothness is learned", (TIME, SPACE), lambda a: pp.LGCP(covariates=a.covariates)
    ),
    "additive": Entry("a sum of lines, curves, factors, groups and a field", (TIME, SPACE), _additive),
    "hawkes": Entry("events that trigger more events", (TIME,), lambda a: pp.Hawkes(baseline=_baseline(a))),
    "block-hawkes": Entry(
        "the same, in groups of channels", (TIME,), lambda a: pp.BlockHawkes(a.groups), ("channel", "groups")
    ),
    "etas": Entry("aftershocks, by magnitude", (TIME,), _etas, ("marks",)),
    "space-hawkes": Entry(
        "events that trigger more nearby",
        (TIME,),
        lambda a: pp.Hawkes(baseline=_baseline(a), space="gaussian"),
        ("region",),
    ),
    "space-etas": Entry("aftershocks in space", (TIME,), lambda a: _etas(a, "power_law"), ("marks", "region")),
    "glm": Entry(
        "history and coupling filters", (TIME,), lambda a: pp.GLM(_lags(a), covariates=a.covariates), ("lags",)
    ),
    "renewal": Entry("independent intervals", (TIME,), _renewal),
    "semi-markov": Entry("the next event, from the last few", (TIME,), lambda _: pp.SemiMarkov()),
    "hidden-markov": Entry("rates that switch between states", (TIME,), lambda a: pp.HiddenMarkov(a.state_dim)),
    "change-point": Entry(
        "rates that change for good", (TIME,), lambda a: pp.HiddenMarkov(a.state_dim, change_points=True)
    ),
    "poisson-lds": Entry(
        "hidden states behind the counts",
        (TIME,),
        lambda a: pp.PoissonLDS(a.state_dim, covariates=a.covariates),
        ("bin_width",),
    ),
    "hybrid-lds": Entry(
        "the same, with signals",
        (TIME,),
        lambda a: pp.HybridLDS(a.state_dim, covariates=a.covariates),
        ("bin_width", "signals"),
    ),
    "gaussian-lds": Entry(
        "the signals alone",
        (TIME,),
        lambda a: pp.GaussianLDS(a.state_dim, covariates=a.covariates),
        ("bin_width", "signals"),
    ),
    "thomas": Entry("normal clusters", (SPACE,), lambda a: pp.Thomas(a.covariates)),
    "matern": Entry("clusters in discs", (SPACE,), lambda a: pp.MaternCluster(a.covariates)),
    "strauss": Entry(
        "close pairs are rarer", (SPACE,), lambda a: pp.Strauss(a.radius, covariates=a.covariates), ("radius",)
    ),
    "geyer": Entry(
        "close pairs are rarer or commoner",
        (SPACE,),
        lambda a: pp.Geyer(a.radius, a.saturation, covariates=a.covariates),
        ("radius", "saturation"),
    ),
    "hardcore": Entry(
        "no close pairs", (SPACE,), lambda a: pp.Hardcore(a.radius, covariates=a.covariates), ("radius",)
    ),
    "area": Entry(
        "discs that avoid or seek overlap",
        (SPACE,),
        lambda a: pp.AreaInteraction(a.radius, covariates=a.covariates),
        ("radius",),
    ),
    "determinantal": Entry("soft repulsion", (SPACE,), lambda _: pp.Determinantal()),
}
_DEFAULTS = {TIME: ["poisson", "hawkes"], SPACE: ["poisson", "lgcp"]}
_NO_COVARIATES = ("block-hawkes", "semi-markov", "hidden-markov", "change-point", "determinantal")
_ETAS = ("etas", "space-etas")
_ONLY_FOR = {"threshold": _ETAS, "taper": _ETAS, "missed": _ETAS, "intervals": ("renewal",)}
_TERMS = ("smooth", "factor", "group", "field")


def flag(name: str) -> str:
    singular = name.removesuffix("s") if name in ("marks", "gaps", "limits", "attributes", "rasters") else name
    return f"--{singular.replace('_', '-')}"


def kind_of(window: list[Any]) -> str:
    if len(window) == 2:
        return TIME
    if not (len(window) == 1 and isinstance(window[0], str)) and (
        len(window) not in (4, 6) or any(isinstance(each, str) for each in window)
    ):
        raise ValueError("--window takes START END for events; X0 X1 Y0 Y1 or a file of polygons for a pattern.")
    return SPACE


def names_of(given: argparse.Namespace) -> list[str]:
    """The models that are asked for. Flags that do not suit them are refused here, before any data are read."""
    kind = kind_of(given.window)
    asked = [option for option in _TERMS if getattr(given, option)]
    if asked and given.model and "additive" not in given.model:
        raise ValueError(f"{flag(asked[0])} is for --model additive.")
    usual = ["poisson", "space-hawkes"] if kind == TIME and given.region else _DEFAULTS[kind]
    names = given.model or (["poisson", "additive"] if asked else usual)
    for option, models in _ONLY_FOR.items():
        if getattr(given, option) is not None and not set(models) & set(names):
            raise ValueError(f"{flag(option)} is for --model {' or '.join(models)}.")
    for name in names:
        entry = MODELS[name]
        if kind not in entry.kinds:
            raise ValueError(f"{name} is for {entry.kinds[0]}, but this --window is for {kind}.")
        for needed in entry.needs:
            if getattr(given, needed) is None:
                raise ValueError(f"{name} needs {flag(needed)}.")
        if given.covariates and name in _NO_COVARIATES:
            raise ValueError(f"{name} takes no --attribute, --raster or --covariate.")
    return names


def models_of(names: list[str], given: argparse.Namespace) -> dict[str, Any]:
    models = {name: MODELS[name].make(given) for name in names}
    for name, model in models.items():
        if given.method not in (None, *model.methods):
            raise ValueError(f"{name} has no method {given.method}. It has {', '.join(model.methods)}.")
    return models
