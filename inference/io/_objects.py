"""Data objects, bases, priors and models in the saved form.

A model is its constructor's arguments, the data that it was frozen on, and its frozen priors. What cannot be written
down, such as a function, is left as a gap for the user to fill at loading.
"""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from ppmodels import bases, models, terms
from ppmodels._core.errors import check_choice
from ppmodels._core.units import in_unit, is_quantity
from ppmodels.data import Counts, Events, LinearNetwork, Pattern, Raster, Signal
from ppmodels.data._cells import Cells
from ppmodels.data._record import Record
from ppmodels.data._replicates import as_records
from ppmodels.data._signal import as_signal
from ppmodels.data.core._accuracy import Accuracy
from ppmodels.data.core._clock import Clock
from ppmodels.data.core._ticks import Ticks
from ppmodels.data.io._series import is_series
from ppmodels.distributions._packed import Resolution
from ppmodels.distributions.excitation._link_prior import LinkPrior, SparseLinkPrior
from ppmodels.domains._region import Box, Region, as_region
from ppmodels.inference.io._codec import Decoder, Encoder, argument_names
from ppmodels.inference.io._restored import RESTORERS, of_type, require
from ppmodels.models import Model
from ppmodels.models._function import FunctionModel
from ppmodels.terms import Distance, Term
from ppmodels.terms.effects._reader import Reader

_LABELLED = {"codes": "_codes", "names": "_names", "marks": "_marks", "attributes": "_attributes", "dropped": "dropped"}
_LABELLED |= {"accuracy": "_accuracy", "recorded": "_recorded"}
# For each plain class, the attribute behind each name in the file.
_FIELDS: dict[type, dict[str, str]] = {
    Events: {"times": "times", "window": "window", "clock": "_clock", "history": "_history"}
    | {"gaps": "_gaps", "ticks": "_ticks", "unscored": "_unscored", "locations": "locations", "plane": "_plane"}
    | {"left_out": "_left_out"}
    | _LABELLED,
    Pattern: {"points": "points", "window": "_region", "share": "_share", "crs": "crs", "cells": "_cells"} | _LABELLED,
    Cells: {name: name for name in ("x_edges", "y_edges", "areas", "window", "is_pointwise")},
    Counts: {name: name for name in ("counts", "bin_width", "mask", "signals", "window")}
    | {"names": "_names", "clock": "_clock", "exposure": "_own_exposure", "unscored": "_unscored"}
    | {"attributes": "_attributes", "is_pointwise": "_is_pointwise", "left_out": "_left_out"},
    Signal: {name: name for name in ("times", "values", "interpolation", "max_gap", "names", "labels")}
    | {"clock": "_clock", "breaks": "_breaks", "was_rescaled": "_was_rescaled"},
    Raster: {name: name for name in ("values", "x", "y", "interpolation", "crs", "labels")}
    | {"original": "_original", "n_filled": "_n_filled"},
    Accuracy: {name: name for name in ("kind", "reach", "sites")},
    Ticks: {name: name for name in ("step", "phase", "are_spread")},
    Clock: {name: name for name in ("origin", "unit", "zone", "is_wall")},
    Resolution: {"breaks": "breaks", "halvings": "halvings", "reference": "reference", "may_widen": "may_widen"},
}
_BASES = {name: getattr(bases, name) for name in bases.__all__}
_MODELS = {name: getattr(models, name) for name in models.__all__}
_TERMS = {
    name: kind for name in terms.__all__ if isinstance(kind := getattr(terms, name), type) and issubclass(kind, Term)
}
_NUMPYRO = {
    name: kind
    for module in (dist, dist.truncated, transforms)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, dist.Distribution | transforms.Transform)
} | {"LinkPrior": LinkPrior, "SparseLinkPrior": SparseLinkPrior}
_CONSTRAINTS = {name: each for name, each in vars(constraints).items() if isinstance(each, constraints.Constraint)}
# Arguments of models and priors that set the size of arrays.
_SIZES = {"state_dim", "n_exponentials", "n_blocks", "dimension", "num_steps", "batch_shape", "event_shape"}
_ALWAYS_SMALL = 100
_PLACES_FOR_GAPS = {
    ("model", "class"),
    ("model", "arguments"),
    ("basis", "arguments"),
    ("term", "arguments"),
    ("tuple", "items"),
}
_NOWHERE = "nowhere"


class ObjectEncoder(Encoder):
    """``gaps`` holds what could not be written, by its path, and ``models`` those of a user's own class."""

    def __init__(self) -> None:
        super().__init__()
        self.gaps: dict[str, Any] = {}
        self.models: dict[str, Model] = {}
        self._seen: dict[int, Any] = {}

    def __call__(self, value: Any, path: str = "") -> Any:
        """Other libraries' series and lengths of time would pass for plain arrays."""
        if is_quantity(value) and not is_series(value) and not np.ndim(value):
            value = np.timedelta64(round(float(in_unit(value, "ns", path))), "ns")
        return super().__call__(as_signal(value), path)

    def _other(self, value: Any, path: str) -> Any:
        name = type(value).__name__
        if type(value) in _FIELDS:
            if id(value) not in self._seen:
                fields = {key: getattr(value, attribute) for key, attribute in _FIELDS[type(value)].items()}
                if "attributes" in fields:
                    fields["attributes"] = _storable(fields["attributes"])
                self._seen[id(value)] = value, {"is": "data", "class": name, "fields": self(fields, name)}
            return self._seen[id(value)][1]
        if isinstance(value, LinearNetwork):
            return {
                "is": "network",
                "arguments": self({"vertices": value.vertices, "edges": value.edges, "crs": value.crs}),
            }
        if isinstance(value, Region):
            return (
                {"is": "window", "box": self(value.window)}
                if isinstance(value, Box)
                else {"is": "window", "wkb": value.window.wkb_hex}
            )
        if isinstance(value, Distance):
            return {"is": "distance", "wkb": value.geometry.wkb_hex, "crs": value.crs}
        if isinstance(value, Reader) and _TERMS.get(name) is type(value):
            return {"is": "term", "class": name, "arguments": self(value.recipe(), path)}
        if isinstance(value, Model):
            return self._model(value, path)
        if _BASES.get(name) is type(value):
            arguments = self(value._recipe, path) if name != "Tensor" else self({"factors": value.factors})
            node = {"is": "basis", "class": name, "arguments": arguments, "domain": self(value.domain)}
            return node | {"unit": value._given_unit}
        if isinstance(value, dist.Distribution):
            return self._prior(value) or self._gap(value, path)
        return self._gap(value, path) if path.startswith("model") else super()._other(value, path)

    def _gap(self, value: Any, path: str) -> Any:
        self.gaps[path] = value
        return {"is": "gap", "path": path}

    def _model(self, model: Model, path: str) -> Any:
        node: dict[str, Any] = {"is": "model", "class": type(model).__name__, "resolution": self(model._resolution)}
        recipe = model._to_recipe()
        if recipe.function is not None:
            return node | {"class": self._gap(recipe.function, path), "source": self(recipe.source)}
        if _MODELS.get(node["class"]) is not type(model):
            self.models[path] = model
            node["class"] = self._gap(type(model), path)
        node["arguments"] = self(recipe.arguments, path)
        if recipe.source is not None:
            defaults = {name: self._prior(prior) for name, prior in recipe.defaults.items()}
            node |= {"source": self(recipe.source), "defaults": {k: v for k, v in defaults.items() if v}}
        return node

    def _prior(self, prior: Any) -> Any:
        """By its constructor's arguments, or None if those do not give it back."""
        try:
            node = self._numpyro(prior)
            (ours, shape), (theirs, other) = (
                jax.tree.flatten(prior),
                jax.tree.flatten(ObjectDecoder(self.arrays, {})(node)),
            )
            same = shape == other  # type: ignore[operator]
            same = same and all(np.allclose(*pair, 1e-6, 0) for pair in zip(ours, theirs, strict=True))
        except (AttributeError, KeyError, StopIteration, TypeError, ValueError):
            return None
        return node if same else None

    def _numpyro(self, value: Any) -> Any:
        if isinstance(value, constraints.Constraint):
            return {"is": "constraint", "name": next(name for name, each in _CONSTRAINTS.items() if each is value)}
        if isinstance(value, list):
            return [self._numpyro(each) for each in value]
        if not isinstance(value, dist.Distribution | transforms.Transform):
            return self(value)
        if _NUMPYRO[type(value).__name__] is not type(value):
            raise KeyError(type(value).__name__)
        names = [name for name in argument_names(type(value)) if name != "validate_args"]
        names = [name for name in names if not ("scale_tril" in names and name.endswith("_matrix"))]
        arguments = {
            name: self._numpyro(getattr(value, "base_dist" if name == "base_distribution" else name)) for name in names
        }
        return {"is": "numpyro", "class": type(value).__name__, "arguments": arguments}


def _storable(attributes: Any) -> dict[str, Any]:
    for name, value in attributes.items():
        if callable(value) and not isinstance(value, Signal | Raster | Distance):
            raise ValueError(
                f"The attribute {name!r} is a function, and a file holds no code. Give it as a pp.Signal or a "
                f"pp.Raster."
            )
    return dict(attributes)


def check_gaps(node: Any, path: str) -> None:
    """A gap must stand at its own path, so that a file cannot put a user's function to another use."""
    if isinstance(node, list):
        for k, each in enumerate(node):
            check_gaps(each, f"{path}[{k}]")
    elif not isinstance(node, dict):
        return
    elif node.get("is") == "gap":
        require(node["path"] == path, f"Your code for {node['path']} is asked for in another place.")
    elif node.get("is") == "dict":
        for key, value in node["items"]:
            check_gaps(key, _NOWHERE)
            check_gaps(value, f"{path}.{key}")
    else:
        for key, value in node.items():
            check_gaps(value, path if (node.get("is"), key) in _PLACES_FOR_GAPS else _NOWHERE)


class ObjectDecoder(Decoder):
    """It calls the constructors of listed classes alone.

    Args:
        fillings: The user's code, by the path of its gap.
        most: The number of values in the fit's parameters, which bounds the size of anything in its model.
        models: The user's own models, by path.
    """

    def __init__(
        self, arrays: Any, fillings: dict[str, Any], most: float = np.inf, models: dict[str, Model] | None = None
    ) -> None:
        super().__init__(arrays)
        self.fillings = fillings
        self.most = max(most, _ALWAYS_SMALL)
        self.models = models or {}

    def _other(self, node: dict[str, Any]) -> Any:
        kind = node["is"]
        if kind == "data":
            return RESTORERS[node["class"]](**self(node["fields"]))
        if kind == "window":
            import shapely

            return as_region(self(node["box"]) if "box" in node else shapely.from_wkb(node["wkb"]))
        if kind == "network":
            return LinearNetwork(**self(node["arguments"]))
        if kind == "distance":
            import shapely

            return Distance(shapely.from_wkb(node["wkb"]), crs=of_type(node["crs"], str | None, "crs"))
        if kind == "term":
            return _TERMS[node["class"]](**self._sized(self(node["arguments"])))
        if kind == "basis":
            arguments = self(node["arguments"])
            basis = _BASES[node["class"]](*arguments.pop("factors", ()), **arguments)
            basis = basis._replace(_given_unit=of_type(node.get("unit"), str | None, "The unit of a basis"))
            return basis if node["domain"] is None else basis.over(self(node["domain"]))
        if kind == "numpyro":
            maker = _NUMPYRO[node["class"]]
            return maker(**self._sized({name: self(value) for name, value in node["arguments"].items()}))
        if kind == "gap":
            check_choice("part of the given model", node["path"], self.fillings)
            return self.fillings[node["path"]]
        if kind == "constraint":
            return _CONSTRAINTS[node["name"]]
        if kind == "model":
            return self._model(node)
        raise KeyError(kind)

    def _sized(self, arguments: dict[str, Any]) -> dict[str, Any]:
        for name in _SIZES & arguments.keys():
            size = np.prod(np.asarray(arguments[name], dtype=float))
            require(size <= self.most, f"{name}={arguments[name]} is larger than the parameters allow.")
        return arguments

    def _model(self, node: dict[str, Any]) -> Model:
        source = self(node.get("source"))
        records = tuple(source) if isinstance(source, list) else (source,)
        for record in () if source is None else records:
            of_type(record, Record, "The model's data")
        model = self._unfrozen(node, source)
        if source is not None:
            model = model.frozen(as_records(source))
        if node.get("defaults"):
            model = model._with_defaults({name: self(prior) for name, prior in node["defaults"].items()})
        return model._at_resolution(of_type(self(node["resolution"]), Resolution, "The resolution"))

    def _unfrozen(self, node: dict[str, Any], source: Any) -> Model:
        if isinstance(node["class"], str):
            arguments = self._sized(self(node["arguments"]))
            if node["class"] == "Marked" and arguments["mark"] in ("type", "channel") and source is not None:
                # A file that names no case holds the odds of the second label, whatever that is called.
                arguments.setdefault("case", as_records(source)[0]._names[1])
            return _MODELS[node["class"]](**arguments)
        require(node["class"]["is"] == "gap", "A model's class must be one of ppmodels', or your own.")
        own = self(node["class"])
        given = self.models.get(node["class"]["path"])
        if given is None:
            require("arguments" not in node, "It holds a model with arguments, and a function was given.")
            require(callable(own) and not isinstance(own, type), "It needs a model function.")
            return FunctionModel(own, source)
        arguments = self._sized(self(node["arguments"]))
        if not own.__init__.__module__.startswith("ppmodels."):
            # A user's constructor gets the arguments that they gave it, and priors.
            arguments = given._to_recipe().arguments | {"priors": of_type(arguments["priors"], dict, "priors")}
        return own(**arguments)
