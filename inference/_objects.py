"""Data objects, bases, priors and models in the saved form.

A model is its constructor's arguments, the data that it was frozen on, and its frozen priors. What cannot be written
down, such as a function, is left as a gap for the user to fill at loading.
"""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from ppmodels import bases, models
from ppmodels._core.errors import check_choice
from ppmodels.data import Counts, Events, Pattern, Raster, Signal
from ppmodels.data._clock import Clock
from ppmodels.data._region import Box, Region, as_region
from ppmodels.distributions._process import Resolution
from ppmodels.inference._codec import Decoder, Encoder, argument_names
from ppmodels.models import Model
from ppmodels.models._function import FunctionModel

_LABELLED = {"codes": "_codes", "names": "_names", "marks": "_marks"}
# For each plain class, the attribute behind each name in the file.
_FIELDS: dict[type, dict[str, str]] = {
    Events: {"times": "times", "window": "window", "clock": "_clock", "history": "_history"} | _LABELLED,
    Pattern: {"points": "points", "window": "_region", "share": "_share", "crs": "crs"} | _LABELLED,
    Counts: {name: name for name in ("counts", "bin_width", "mask", "signals", "window")}
    | {"names": "_names", "clock": "_clock"},
    Signal: {"times": "times", "values": "values", "interpolation": "interpolation", "clock": "_clock"},
    Raster: {name: name for name in ("values", "x", "y", "interpolation")},
    Clock: {"origin": "origin", "unit": "unit"},
    Resolution: {"breaks": "breaks", "halvings": "halvings"},
}
_PLAIN = {kind.__name__: kind for kind in _FIELDS}
_OURS = {name: getattr(module, name) for module in (bases, models) for name in module.__all__}
_NUMPYRO = {
    name: kind
    for module in (dist, dist.truncated, transforms)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, dist.Distribution | transforms.Transform)
}
_CONSTRAINTS = {name: each for name, each in vars(constraints).items() if isinstance(each, constraints.Constraint)}


class ObjectEncoder(Encoder):
    """``gaps`` holds what could not be written, by its path."""

    def __init__(self) -> None:
        super().__init__()
        self.gaps: dict[str, Any] = {}
        self._seen: dict[int, Any] = {}

    def _other(self, value: Any, path: str) -> Any:
        name = type(value).__name__
        if type(value) in _FIELDS:
            if id(value) not in self._seen:
                fields = {key: getattr(value, attribute) for key, attribute in _FIELDS[type(value)].items()}
                self._seen[id(value)] = value, {"is": "data", "class": name, "fields": self(fields, name)}
            return self._seen[id(value)][1]
        if isinstance(value, Region):
            return (
                {"is": "window", "box": self(value.window)}
                if isinstance(value, Box)
                else {"is": "window", "wkb": value.window.wkb_hex}
            )
        if isinstance(value, Model):
            return self._model(value, path)
        if _OURS.get(name) is type(value):
            arguments = self(value._recipe, path) if name != "Tensor" else self({"factors": value.factors})
            return {"is": "basis", "class": name, "arguments": arguments, "domain": self(value.domain)}
        if isinstance(value, dist.Distribution):
            return self._prior(value) or self._gap(value, path)
        return self._gap(value, path) if path.startswith("model") else super()._other(value, path)

    def _gap(self, value: Any, path: str) -> Any:
        self.gaps[path] = value
        return {"is": "gap", "path": path}

    def _model(self, model: Model, path: str) -> Any:
        node: dict[str, Any] = {"is": "model", "class": type(model).__name__, "resolution": self(model._resolution)}
        if isinstance(model, FunctionModel):
            return node | {"class": self._gap(model._function, path), "source": self(model._data)}
        if _OURS.get(node["class"]) is not type(model):
            node["class"] = self._gap(type(model), path)
        node["arguments"] = self(model._saved_arguments(), path)
        if model._is_frozen:
            defaults = {name: self._prior(prior) for name, prior in model._priors.items() if name not in model._given}
            node |= {"source": self(list(model._source)), "defaults": {k: v for k, v in defaults.items() if v}}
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


class ObjectDecoder(Decoder):
    def __init__(self, arrays: Any, fillings: dict[str, Any]) -> None:
        super().__init__(arrays)
        self.fillings = fillings

    def _other(self, node: dict[str, Any]) -> Any:
        kind = node["is"]
        if kind == "data":
            made: Any = object.__new__(_PLAIN[node["class"]])
            fields = self(node["fields"])
            values = {attribute: fields[key] for key, attribute in _FIELDS[type(made)].items()}
            vars(made).update(values)
            return made._replace(**values) if hasattr(made, "_replace") else made
        if kind == "window":
            import shapely

            return as_region(self(node["box"]) if "box" in node else shapely.from_wkb(node["wkb"]))
        if kind == "basis":
            arguments = self(node["arguments"])
            basis = _OURS[node["class"]](*arguments.pop("factors", ()), **arguments)
            return basis if node["domain"] is None else basis.over(self(node["domain"]))
        if kind == "numpyro":
            return _NUMPYRO[node["class"]](**{name: self(value) for name, value in node["arguments"].items()})
        if kind == "gap":
            check_choice("part of the given model", node["path"], self.fillings)
            return self.fillings[node["path"]]
        return {"constraint": lambda node: _CONSTRAINTS[node["name"]], "model": self._model}[kind](node)

    def _model(self, node: dict[str, Any]) -> Model:
        maker, source = (
            _OURS[node["class"]] if isinstance(node["class"], str) else self(node["class"]),
            self(node.get("source")),
        )
        model = maker(**self(node["arguments"])) if "arguments" in node else FunctionModel(maker, source)
        if source is not None:
            model = model._frozen(tuple(source) if isinstance(source, list) else (source,))
        if node.get("defaults"):
            defaults = {name: self(prior) for name, prior in node["defaults"].items()}
            model = model._replace(_defaults=model._defaults | defaults)._with_priors(model._given)
        return model._replace(_resolution=self(node["resolution"]))
