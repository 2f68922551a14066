"""A fit as one NetCDF file. docs/saving.md describes the format."""

import json
import os
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels.inference._codec import replacing
from ppmodels.inference._export import groups_of
from ppmodels.inference._objects import ObjectDecoder, ObjectEncoder
from ppmodels.inference._result import Result, log_likelihood_at
from ppmodels.models import Model

if TYPE_CHECKING:
    from ppmodels.inference._fit import Fit

FORMAT = 1
_RESULT = (
    "params",
    "log_likelihood",
    "uncertainty",
    "failures",
    "advice",
    "diagnostics",
    "sample_stats",
    "columns",
    "objective",
    "n_free",
)
_SETTINGS = ("data", "method", "seed", "options", "n_blocks")


def save(fit: "Fit", path: str | os.PathLike[str], log_likelihood: bool) -> None:
    import xarray

    encode, (groups, attrs) = ObjectEncoder(), groups_of(fit, fit.n_blocks, 0, log_likelihood)
    manifest = {"model": encode(fit.model, "model"), "gaps": list(encode.gaps)}
    manifest |= {name: encode(getattr(fit, name), name) for name in _SETTINGS}
    manifest |= {name: encode(getattr(fit._result, name), name) for name in _RESULT}
    exported = groups["posterior"].data_vars if "posterior" in groups else ()
    manifest["draws"] = {name: None if name in exported else encode(values) for name, values in fit.draws.items()}
    # It shows, at loading, whether the same functions were given again.
    manifest["witness"] = log_likelihood_at(fit.model, fit._records, fit.params) if encode.gaps else None
    arrays = encode.arrays | {"manifest": np.frombuffer(json.dumps(manifest).encode(), np.uint8)}
    groups["ppmodels"] = xarray.Dataset({name: (f"{name}_entry", values.ravel()) for name, values in arrays.items()})
    groups = {name: _storable(group) for name, group in groups.items()}
    packed = {"zlib": True, "complevel": 1, "fletcher32": True}
    encoding = {
        f"/{name}": {k: packed for k, v in group.data_vars.items() if v.size > 256 or k == "manifest"}
        for name, group in groups.items()
    }
    root = xarray.Dataset(attrs=attrs | {"ppmodels_format": FORMAT, "ppmodels_version": version("ppmodels")})
    with replacing(path) as scratch:
        xarray.DataTree.from_dict({"/": root, **groups}).to_netcdf(scratch, engine="h5netcdf", encoding=encoding)


def _stored_name(name: Any) -> str:
    return str(name).replace("/", "\N{DIVISION SLASH}")


def _storable(group: Any) -> Any:
    """NetCDF has no slash in a name, and no labels of mixed kinds."""
    mixed = {k: (v.dims, v.values.astype(str)) for k, v in group.coords.items() if v.dtype.kind == "O"}
    return group.assign_coords(mixed).rename({k: _stored_name(k) for k in {*group.variables, *group.dims} if "/" in k})


def read(path: str | os.PathLike[str], model: Any) -> tuple[Result, dict[str, Any]]:
    """What ``save`` wrote: the result, and the fit's data and settings."""
    import xarray

    name = Path(path).name
    Path(path).open("rb").close()  # so that a missing file has its usual error
    try:
        with xarray.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            found = tree.attrs.get("ppmodels_format")
            groups = {
                k: {n: v.values for n, v in tree[k].data_vars.items()}
                for k in ("ppmodels", "posterior")
                if k in tree.children
            }
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{name} is not a whole NetCDF file: it is truncated, damaged, or of another kind ({error})."
        ) from None
    if found is None:
        raise ValueError(f"{name} is a NetCDF file, but not one that fit.save wrote.")
    if found > FORMAT:
        raise ValueError(f"{name} has format {found}, and this ppmodels reads up to {FORMAT}. Upgrade ppmodels.")
    try:
        manifest = json.loads(groups["ppmodels"]["manifest"].tobytes())
        decode = ObjectDecoder(groups["ppmodels"], _fillings(name, manifest["gaps"], model))
        draws = {
            k: groups["posterior"][_stored_name(k)] if v is None else decode(v) for k, v in manifest["draws"].items()
        }
        result = Result(decode(manifest["model"]), draws=draws, **{key: decode(manifest[key]) for key in _RESULT})
        settings = {key: decode(manifest[key]) for key in _SETTINGS}
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{name} is damaged, or is not for this model ({type(error).__name__}: {error}).") from None
    if manifest["witness"] is not None:
        now = result.model.log_likelihood(settings["data"], result.params)
        if not np.isclose(now, manifest["witness"], rtol=1e-6, atol=1e-4):
            raise ValueError(
                f"This is not the model that {name} was saved with: it gives a log-likelihood of {now:.6g}, not "
                f"{manifest['witness']:.6g}."
            )
    return result, settings


def _fillings(name: str, gaps: list[str], model: Any) -> dict[str, Any]:
    if gaps and model is None:
        raise ValueError(
            f"The fit in {name} uses code of your own ({', '.join(gaps)}), which a file cannot hold. Give the same "
            "model again: pp.load(path, model=...)."
        )
    if not isinstance(model, Model):
        return {"model": model}
    encode = ObjectEncoder()
    encode(model, "model")
    return encode.gaps
