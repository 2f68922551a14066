"""A fit as one NetCDF file. docs/file-format.md describes the format."""

import json
import os
from dataclasses import replace
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.disk import write_whole
from ppmodels.inference.io._codec import FORMAT, RESULT, SETTINGS, checksum, stored_name
from ppmodels.inference.io._objects import ObjectEncoder
from ppmodels.inference.io._witness import agree, witness
from ppmodels.inference.posterior._export import groups_of

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit


def save(fit: "Fit", path: str | os.PathLike[str], log_likelihood: bool) -> None:
    import xarray

    encode, (groups, attrs) = ObjectEncoder(), groups_of(fit, fit.n_blocks, 0, log_likelihood)
    manifest = {"model": encode(fit.model, "model"), "gaps": list(encode.gaps)}
    manifest |= {name: encode(getattr(fit, name), name) for name in SETTINGS}
    manifest |= {name: encode(getattr(fit._result, name), name) for name in RESULT}
    exported = [name for name in fit.draws if stored_name(name) in getattr(groups.get("posterior"), "data_vars", ())]
    manifest["draws"] = {name: None if name in exported else encode(values) for name, values in fit.draws.items()}
    manifest |= _witnesses(fit)
    manifest["checksums"] = {name: checksum(values) for name, values in encode.arrays.items()}
    manifest["checksums"] |= {f"posterior/{stored_name(name)}": checksum(fit.draws[name]) for name in exported}
    arrays = encode.arrays | {"manifest": np.frombuffer(json.dumps(manifest).encode(), np.uint8)}
    groups["ppmodels"] = xarray.Dataset({name: (f"{name}_entry", values.ravel()) for name, values in arrays.items()})
    packed = {"zlib": True, "complevel": 1, "fletcher32": True}
    encoding = {
        f"/{name}": {k: packed for k, v in group.data_vars.items() if v.size > 256 or k == "manifest"}
        for name, group in groups.items()
    }
    root = xarray.Dataset(attrs=attrs | {"ppmodels_format": FORMAT, "ppmodels_version": version("ppmodels")})
    # In memory, since HDF5 brings the whole process down if a write fails.
    content = xarray.DataTree.from_dict({"/": root, **groups}).to_netcdf(engine="h5netcdf", encoding=encoding)
    write_whole(path, content)


def _witnesses(fit: "Fit") -> dict[str, Any]:
    """They show, at loading, whether the model was rebuilt as it was."""
    # With only as much of the quadrature as the file holds.
    resolution = replace(fit.model._resolution, hints=(), reference=())
    values = witness(fit.model._at_resolution(resolution), fit._records, fit.params)
    if not fit.model.traits.has_likelihood:
        return {"witness": None, "moments": values}
    # A backend's own value may differ: a user's function can rescale its sites, for one.
    is_plain = fit.log_likelihood is not None and agree(values[0], fit.log_likelihood)
    return {"witness": None if np.isnan(values[0]) else values[0], "is_plain": is_plain}
