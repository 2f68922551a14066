"""The public interface as a flat record, reached through public names alone.

Run this file against a release to print its record. ``released_interface.json`` is that of version 0.1.0.
"""

import argparse
import importlib
import inspect
import json
import re
import typing
from unittest import mock

import numpy as np
import numpyro
import numpyro.distributions as dist

import ppmodels as pp
import ppmodels.cli

PACKAGES = ["bases", "cli", "data", "datasets", "diagnostics", "distances", "distributions", "inference", "models"]
PACKAGES += ["summaries"]
PROTOCOLS = {"__call__", "__len__", "__getitem__", "__iter__", "__contains__", "__bool__", "__array__"}
UNKNOWN = "zzz"


def is_ours(kind):
    return isinstance(kind, type) and kind.__module__.startswith("ppmodels")


def arguments(function):
    """For each argument: its name, its kind, and its default as text or None."""
    found = []
    for each in inspect.signature(function).parameters.values():
        default = None if each.default is each.empty else getattr(each.default, "__name__", repr(each.default))
        found.append([each.name, each.kind.name, default])
    return found


def classes_in(annotation):
    if is_ours(annotation):
        yield annotation
    for each in typing.get_args(annotation):
        yield from classes_in(each)


def describe_class(name, kind, exported, record):
    """Its members, and those of any class that they give which has no public name."""
    for base in kind.__mro__[1:]:
        if base in exported or base.__module__ == "builtins" or base is dist.Distribution:
            record[f"{name} is a {base.__name__}"] = None
    for owner in reversed([each for each in kind.__mro__ if is_ours(each)]):
        annotations = inspect.get_annotations(owner)
        for member in [*vars(owner), *annotations]:
            if member.startswith("_") and member not in PROTOCOLS:
                continue
            value = getattr(kind, member, None)
            gives = annotations.get(member)
            record[f"{name}.{member}"] = None
            if inspect.isfunction(value) or inspect.ismethod(value):
                record[f"{name}.{member}"] = arguments(value)
                gives = inspect.get_annotations(value).get("return")
            describe_unnamed(f"{name}.{member}", gives, exported | {kind}, record)


def describe_unnamed(route, annotation, exported, record):
    for kind in classes_in(annotation):
        if kind not in exported:
            describe_class(f"{route}->", kind, exported, record)


def names():
    modules = {"pp": pp} | {f"pp.{name}": importlib.import_module(f"ppmodels.{name}") for name in PACKAGES}
    values = {f"{prefix}.{name}": getattr(each, name) for prefix, each in modules.items() for name in each.__all__}
    exported = {value for value in values.values() if isinstance(value, type)}
    record = {}
    for name, value in values.items():
        record[name] = None
        if inspect.isfunction(value):
            record[name] = arguments(value)
            describe_unnamed(name, inspect.get_annotations(value).get("return"), exported, record)
        elif isinstance(value, type):
            takes = arguments(value.__init__)[1:] if inspect.isfunction(value.__init__) else []
            # With a private argument that has no default, only the library can make one.
            if not any(each.startswith("_") and default is None for each, _, default in takes):
                record[name] = [each for each in takes if not each[0].startswith("_")] or None
            describe_class(name, value, exported, record)
    return record


def own_model(events):
    rate = numpyro.sample("rate", dist.Exponential())
    numpyro.sample("events", pp.distributions.PoissonProcess(rate), obs=events)


def models_with_data():
    events = pp.Events([1, 2, 3, 5, 8, 9], (0, 10), marks={"magnitude": [3.1, 3.5, 3.2, 4.0, 3.3, 3.0]})
    pair = pp.Events(events.times, (0, 10), channels=[0, 1, 0, 1, 0, 1])
    counts = pair.bin(0.5)
    signals = np.sin(np.arange(20.0))
    pattern = pp.datasets.cells()
    return {
        "Poisson": (pp.Poisson(), events),
        "LGCP": (pp.LGCP(5), events),
        "Hawkes": (pp.Hawkes(), events),
        "Hawkes of channels": (pp.Hawkes(), pair),
        "Hawkes on a field": (pp.Hawkes(baseline=pp.LGCP(5)), events),
        "BlockHawkes": (pp.BlockHawkes(2), pair),
        "ETAS": (pp.ETAS(), events),
        "GLM": (pp.GLM(pp.bases.Boxcar([0, 1])), pair),
        "linear GLM": (pp.GLM(pp.bases.Boxcar([0, 1]), "identity"), pair),
        "PoissonLDS": (pp.PoissonLDS(1), counts),
        "GaussianLDS": (pp.GaussianLDS(1), pp.Counts(None, 0.5, signals=signals)),
        "HybridLDS": (pp.HybridLDS(1), pp.Counts(counts.counts, 0.5, signals=signals)),
        "Thomas": (pp.Thomas(), pattern),
        "MaternCluster": (pp.MaternCluster(), pattern),
        "NeymanScott": (pp.NeymanScott(dist.Gamma(2.0)), pattern),
        "Strauss": (pp.Strauss(0.1), pattern),
        "Hardcore": (pp.Hardcore(0.05), pattern),
        "AreaInteraction": (pp.AreaInteraction(0.05), pattern),
        "Determinantal": (pp.Determinantal(), pattern),
        "a function": (own_model, events),
    }


def refusal(function, *args, **kwargs):
    try:
        function(*args, **kwargs)
    except ValueError as error:
        return str(error)
    raise AssertionError(f"{function} took an unknown name.")


def choices(function, *args, **kwargs):
    """What the error for an unknown name lists."""
    return re.search(r"Choose from: (.*?)\.(?: |$)", refusal(function, *args, **kwargs))[1].split(", ")


def fit_options():
    """Asked of ``pp.fit`` itself, which checks the names before it does any work."""
    record = {}
    for name, (model, data) in models_with_data().items():
        for method in choices(pp.fit, model, data, UNKNOWN):
            options = choices(pp.fit, model, data, method, **{UNKNOWN: 1})
            for unlisted in ("checkpoint", "checkpoint_every"):
                if f"{UNKNOWN!r}" in refusal(pp.fit, model, data, method, **{unlisted: None, UNKNOWN: 1}):
                    options.append(unlisted)
            record |= {f"pp.fit({name}, {method!r}, {option}=)": None for option in options}
    return record


def named_choices():
    events = pp.Events([1, 2, 3], (0, 4))
    pattern = pp.datasets.cells()
    in_time = pp.Fit.from_params(pp.Poisson(), events, {"rate": 1})
    in_space = pp.Fit.from_params(pp.Poisson(), pattern, {"rate": 40})
    found = {
        "pp.limits": choices(pp.limits, **{UNKNOWN: 1}),
        "pp.Hawkes kernel": choices(pp.Hawkes, UNKNOWN),
        "pp.GLM link": choices(pp.GLM, pp.bases.Boxcar([0, 1]), UNKNOWN),
        "pp.Poisson link": choices(pp.Poisson, link=UNKNOWN),
        "pp.Poisson.simulate method": choices(pp.Poisson().simulate, {"rate": 1}, (0, 1), method=UNKNOWN),
        "pp.compare scheme": choices(pp.compare, {"one": in_time}, scheme=UNKNOWN),
        "pp.distances.distance method": choices(pp.distances.distance, events, events, UNKNOWN),
        "pp.diagnostics.envelope in time": choices(pp.diagnostics.envelope, in_time, UNKNOWN),
        "pp.diagnostics.envelope in space": choices(pp.diagnostics.envelope, in_space, UNKNOWN),
        "pp.summaries.k_function correction": choices(pp.summaries.k_function, pattern, [0.1], correction=UNKNOWN),
        "pp.summaries.g_function correction": choices(pp.summaries.g_function, pattern, [0.1], correction=UNKNOWN),
    }
    return {f"{what}: {choice}": None for what, listed in found.items() for choice in listed}


def attributes():
    """Those that constructors set, which a class does not show."""
    models = models_with_data()
    events = models["Poisson"][1]
    state = {"transition": 0.8, "loadings": [[0.8], [-0.5]], "bias": 1.0}
    spline = pp.bases.BSpline(4)
    instances = {name: model for name, (model, _) in models.items() if model is not own_model} | {
        "Events": events,
        "Counts": events.bin(1),
        "Pattern": pp.datasets.cells(),
        "Signal": pp.Signal([0, 1], [0, 1]),
        "Raster": pp.Raster(np.eye(2), [0, 1], [0, 1]),
        "Fit": pp.Fit.from_params(pp.Poisson(), events, {"rate": 1}),
        "Limits": pp.limits(),
        "BSpline": spline,
        "Boxcar": pp.bases.Boxcar([0, 1]),
        "Piecewise": pp.bases.Piecewise(3),
        "Polynomial": pp.bases.Polynomial(1),
        "RaisedCosine": pp.bases.RaisedCosine(3, (0, 1)),
        "Tensor": pp.bases.Tensor(spline, spline),
        "HawkesProcess": pp.distributions.HawkesProcess(0.5, 0.5, 1.0),
        "MultivariateHawkesProcess": pp.distributions.MultivariateHawkesProcess(np.ones(2), np.eye(2) / 2, 1.0),
        "FiniteDeterminantal": pp.distributions.FiniteDeterminantal(np.eye(2) / 2),
        "a trajectory": pp.PoissonLDS(1).simulate(state, (0, 4), bin_width=1.0, return_states=True),
    }
    record = {}
    for name, instance in instances.items():
        for attribute in [*getattr(instance, "__dict__", ()), *getattr(instance, "_fields", ())]:
            if not attribute.startswith("_"):
                record[f"an instance of {name}: {attribute}"] = None
    return record


def flags():
    """From the parser that ``main`` builds."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=InterruptedError) as parse:
        try:
            ppmodels.cli.main([])
        except InterruptedError:
            return flags_of("ppmodels", parse.call_args.args[0])


def flags_of(command, parser):
    record = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                record |= flags_of(f"{command} {name}", inner)
            continue
        for flag in action.option_strings or [action.dest]:
            usage = {"action": type(action).__name__, "nargs": action.nargs, "required": action.required}
            record[f"{command} {flag}"] = usage | {"default": repr(action.default)}
            record |= {f"{command} {flag} {choice}": None for choice in action.choices or ()}
    return record


SECTIONS = {each.__name__: each for each in (names, attributes, fit_options, named_choices, flags)}


def breaks(released, present):
    """What a program written for the release could trip on. Additions are allowed."""
    found = []
    for name, old in released.items():
        if name not in present:
            found.append(f"{name} is gone")
        elif isinstance(old, list) and isinstance(present[name], list):
            found += [f"{name}: {fault}" for fault in argument_breaks(old, present[name])]
        elif old is not None and old != present[name]:
            found.append(f"{name} was {old}, and is {present[name]}")
    return found


def argument_breaks(old, new):
    places = {name: k for k, (name, _, _) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            if kind not in [each[1] for each in new]:
                yield f"*{name} is gone"
            continue
        if name not in places:
            yield f"{name} is gone"
            continue
        _, new_kind, new_default = new[places[name]]
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} has become {new_kind}"
        elif kind != "KEYWORD_ONLY" and places[name] != place:
            yield f"{name} has moved"
        if default not in (None, new_default):
            yield f"the default of {name} was {default}, and is {new_default}"
    known = [each[0] for each in old]
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("VAR"):
            yield f"{name} is new, and has no default"


if __name__ == "__main__":
    sections = []
    for title, section in SECTIONS.items():
        lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(section().items())]
        sections.append(f'"{title}": {{\n' + ",\n".join(lines) + "\n}")
    print("{\n" + ",\n".join(sections) + "\n}")
