"""A fit from its file, with nothing taken on trust. docs/saving.md lists the checks."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice, check_integer, warn
from ppmodels._core.limits import limits, task_limits
from ppmodels.data._record import Record
from ppmodels.data._replicates import Records, as_records, total_count
from ppmodels.distributions._packed import statistical_tolerance
from ppmodels.inference.core._result import CORRECTED, EXACT, PRIOR, Result
from ppmodels.inference.io._codec import FORMAT, RESULT, SETTINGS, checksum, stored_name
from ppmodels.inference.io._corrections import UNCORRECTED, add_earlier_defaults, has_resampled_raster
from ppmodels.inference.io._objects import ObjectDecoder, ObjectEncoder, check_gaps
from ppmodels.inference.io._restored import numbers, of_type, require
from ppmodels.inference.io._witness import agree, witness
from ppmodels.models import Model
from ppmodels.models._earlier import earlier_log_likelihood, is_corrected, is_reproducible, on_earlier_nodes
from ppmodels.models._function import is_plain_model
from ppmodels.parameters._parameter import Parameter

Arrays = dict[str, np.ndarray]

# zlib packs no tighter than this, so a larger array cannot be in the file.
_TIGHTEST_PACKING = 1100


def read(path: str | os.PathLike[str], model: Any) -> tuple[Result, dict[str, Any]]:
    """What ``save`` wrote: the result, and the fit's data and settings."""
    name = Path(path).name
    file_format, arrays, posterior = _groups(Path(path))
    try:
        manifest = json.loads(arrays.pop("manifest").tobytes())
        gaps = [of_type(each, str, "A gap") for each in of_type(manifest["gaps"], list, "gaps")]
    except Exception as error:
        raise _damaged(name, error) from error
    given, is_unchecked = _given_parts(name, gaps, model), False
    try:
        if file_format <= UNCORRECTED:
            add_earlier_defaults(manifest["model"])
        with task_limits(
            replace(limits(), splines=max(limits().splines, limits().parameters))
        ):  # 0.1 had no such limit
            result, settings = _decoded(manifest, arrays, posterior, given)
        records = as_records(settings["data"])
        _check_settings(settings, result.model)
        _check_result(result, records)
        _check_sums(manifest.get("checksums"), arrays, posterior)
        change = _change(manifest, result, records, file_format)
        is_moved = bool(change) and has_resampled_raster(manifest, {getattr(each, "crs", None) for each in records})
        if change and file_format <= UNCORRECTED and (is_moved or is_corrected(result.model, records)):
            is_unchecked = bool(gaps) and (is_moved or not is_reproducible(result.model, records))
            if not gaps or is_unchecked or _agrees_as_it_was(manifest, result, records):
                result, change = _corrected(result, records), None
    except Exception as error:  # a wrong value may meet any constructor, NumPyro's and shapely's among them
        raise _damaged(name, error) from error
    if is_unchecked:
        warn(
            f"{name} was saved under a likelihood that has been corrected since, so the code that you gave "
            f"({', '.join(gaps)}) cannot be checked against it. Fit it again."
        )
    if change and gaps:
        raise ValueError(f"This is not the model that {name} was saved with: {change}.")
    if change:
        raise ValueError(
            f"{name} does not give back the fit that was saved: {change}. The file was altered, or this version of "
            "ppmodels defines the model differently. Fit it again; az.from_netcdf still opens its draws."
        )
    return result, settings


def _damaged(name: str, error: Exception) -> ValueError:
    cause = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
    return ValueError(f"{name} is damaged, or is not for this model. {cause}")


def _groups(path: Path) -> tuple[int, Arrays, Arrays]:
    """The file's format, and the arrays of the groups ``ppmodels`` and ``posterior``.

    They are read as plain HDF5. NetCDF's labels lie in a heap with no checksum, where damage can hang the reader.
    """
    import h5py

    path.open("rb").close()  # so that a missing file has its usual error
    groups: dict[str, Arrays] = {"ppmodels": {}, "posterior": {}}
    try:
        with h5py.File(path, "r") as file:
            found = int(np.ravel(file.attrs["ppmodels_format"])[0]) if "ppmodels_format" in file.attrs else None
            if found is not None and 1 <= found <= FORMAT:
                most = _TIGHTEST_PACKING * path.stat().st_size
                groups |= {key: _arrays(_member(file, key), most) for key in groups if key in file}
    except Exception as error:  # h5py raises many kinds for a damaged file
        raise ValueError(
            f"{path.name} is not a whole NetCDF file: it is truncated, damaged, or of another kind ({error})."
        ) from None
    if found is None or found < 1:
        raise ValueError(f"{path.name} is a NetCDF file, but not one that fit.save wrote.")
    if found > FORMAT:
        raise ValueError(f"{path.name} has format {found}, and this ppmodels reads up to {FORMAT}. Upgrade ppmodels.")
    return found, groups["ppmodels"], groups["posterior"]


def _member(group: Any, key: str) -> Any:
    import h5py

    require(isinstance(group.get(key, getlink=True), h5py.HardLink), f"{key} is a link")
    return group[key]


def _arrays(group: Any, most_bytes: int) -> Arrays:
    arrays = {}
    for key in group:
        stored = _member(group, key)
        if stored.dtype.kind not in "biuf" or "CLASS" in stored.attrs:  # an axis or its labels
            continue
        require(not stored.external and not stored.is_virtual, f"{key} lies in another file")
        most_bytes -= stored.size * stored.dtype.itemsize
        require(most_bytes >= 0, f"{key} is larger than the file could hold")
        # NetCDF has no booleans, so xarray marks them.
        arrays[key] = np.asarray(stored[()], dtype=bool if "dtype" in stored.attrs else None)
    return arrays


def _given_parts(name: str, gaps: list[str], model: Any) -> ObjectEncoder:
    """An encoder that has been through the user's model, and so has its parts by their paths."""
    if gaps and model is None:
        raise ValueError(
            f"The fit in {name} uses code of your own ({', '.join(gaps)}), which a file cannot hold. Give the same "
            "model again: pp.load(path, model=...)."
        )
    given = ObjectEncoder()
    if is_plain_model(model):
        given(model, "model")
    elif model is not None:
        given.gaps["model"] = model
    return given


def _decoded(manifest: Any, arrays: Arrays, posterior: Arrays, given: ObjectEncoder) -> tuple[Result, dict[str, Any]]:
    plain = ObjectDecoder(arrays, {}, most=0)
    fields = {key: plain(manifest[key]) for key in RESULT}
    settings = {key: plain(manifest[key]) for key in SETTINGS}
    draws = {}
    for name, node in manifest["draws"].items():
        draws[name] = posterior[stored_name(name)] if node is None else plain(node)
    check_gaps(manifest["model"], "model")
    n_values = sum(np.size(value) for value in of_type(fields["params"], dict, "params").values())
    decode = ObjectDecoder(arrays, given.gaps, most=n_values, models=given.models)
    model = of_type(decode(manifest["model"]), Model, "The model")
    require(model._is_frozen, "The model has no data.")
    return Result(model, draws=draws, **fields), settings


def _check_settings(settings: dict[str, Any], model: Model) -> None:
    data = settings["data"]
    for record in data if isinstance(data, list) else [data]:
        of_type(record, Record, "The data")
    if settings["method"] is not None:
        check_choice("method", settings["method"], model.methods)
    check_integer("seed", settings["seed"], 0)
    if settings["n_blocks"] is not None:
        check_integer("n_blocks", settings["n_blocks"])
    for name in of_type(settings["options"], dict, "options"):
        # Refits take these options, and must write no file.
        require(of_type(name, str, "An option's name") != "checkpoint", "A saved fit has no checkpoint.")


def _check_result(result: Result, records: Records) -> None:
    result.model.frozen(records)  # which refuses data that the model cannot describe
    of_type(result.uncertainty, str, "uncertainty")
    of_type(result.log_likelihood, float | int | None, "log_likelihood")
    of_type(result.diagnostics, dict, "diagnostics")
    if result.n_free is not None:
        check_integer("n_free", result.n_free, 0)
    for note in of_type(result.failures, tuple, "failures") + of_type(result.advice, tuple, "advice"):
        of_type(note, str, "A note")
    require(numbers(result.objective, "objective").ndim == 1, "objective must be a list of numbers.")
    shape = _draw_shape(result.draws)
    for name, values in of_type(result.sample_stats, dict, "sample_stats").items():
        require(numbers(values, name).shape == shape, f"The sampler's {name} does not match the draws.")
    for title, column in of_type(result.columns, dict, "columns").items():
        for name, values in of_type(column, dict, title).items():
            require(np.shape(values) == np.shape(result.params[name]), f"The {title} of {name} has the wrong shape.")
    for parameter in result.model.parameters:
        name = parameter.name
        require(name in result.params and name in result.draws, f"There are no values of {name}.")
        _check_values(parameter, result.params[name], (), result)
        _check_values(parameter, result.draws[name], shape, result)


def _draw_shape(draws: Arrays) -> tuple[int, ...]:
    shapes = {numbers(of_type(values, np.ndarray, name), name).shape[:2] for name, values in draws.items()}
    require(len(shapes) <= 1, "The parameters have different numbers of draws.")
    shape = shapes.pop() if shapes else (1, 1)
    require(len(shape) == 2 and min(shape) > 0, "Draws must have shape (chain, draw, ...).")
    return shape


def _check_values(parameter: Parameter, values: Any, leading: tuple[int, ...], result: Result) -> None:
    what = f"The draws of {parameter.name}" if leading else parameter.name
    values = numbers(values, what)
    shape = leading + parameter.shape
    require(values.shape == shape, f"{what} must have shape {shape}; got {values.shape}.")
    if parameter.is_derived:  # a user's own quantity may be anything
        return
    # A wide Gaussian in logs may underflow to the bound, or overflow; the fit's notes then say that it is in doubt.
    in_doubt = result.uncertainty == PRIOR or (result.uncertainty != EXACT and bool(result.failures + result.advice))
    may_overflow = in_doubt and parameter.lower > -np.inf
    slack = 1e-12 * np.abs([parameter.lower, parameter.upper])
    inside = (values >= parameter.lower - slack[0]) & (values <= parameter.upper + slack[1])
    good = inside & (np.isfinite(values) | may_overflow)
    if not good.all():
        raise ValueError(f"{what} must be {parameter.range}; got {values[~good].flat[0]}.")


def _check_sums(sums: Mapping[str, int] | None, arrays: Arrays, posterior: Arrays) -> None:
    """The first files of format 1 have none."""
    found = {f"posterior/{name}": values for name, values in posterior.items()} | arrays
    for name, expected in (sums or {}).items():
        require(checksum(found[name]) == expected, f"The values of {name} are not those that were saved.")


def _change(manifest: dict[str, Any], result: Result, records: Records, file_format: int) -> str | None:
    """How the rebuilt model differs from the one that was saved, if it does."""
    model = result.model
    if not model.traits.has_likelihood:
        require(result.log_likelihood is None, "The model has no likelihood, but one is stored.")
        if "moments" in manifest and not agree(witness(model, records, result.params), manifest["moments"]):
            return "its trend or its pair correlation is different"
        return None
    stored = [manifest["witness"]]
    if manifest.get("is_plain", manifest["witness"] is None):
        stored.append(result.log_likelihood)
    stored = [value for value in stored if value is not None]
    if not stored:
        require(result.uncertainty == PRIOR or result.log_likelihood is not None, "The log-likelihood is missing.")
        return None
    [now] = witness(model, records, result.params)
    for value in stored:
        if agree(now, value) or _agrees_as_fitted(model, records, result.params, value):
            continue
        if file_format <= UNCORRECTED and _agrees_as_fitted(on_earlier_nodes(model), records, result.params, value):
            continue
        change = f"it gives a log-likelihood of {now:.8g}, not {value:.8g}"
        has_slack = "checksums" not in manifest and manifest["gaps"]
        if not (has_slack and abs(now - value) <= statistical_tolerance(total_count(records))):
            return change
        warn(f"The model is not quite the one that was saved: {change}. That is within the error of quadrature.")
    return None


def _agrees_as_it_was(manifest: dict[str, Any], result: Result, records: Records) -> bool:
    earlier = earlier_log_likelihood(on_earlier_nodes(result.model), records, result.params)
    return any(agree(earlier, value) for value in (manifest["witness"], result.log_likelihood) if value is not None)


def _corrected(result: Result, records: Records) -> Result:
    """With today's log-likelihood beside the stored one, so that the printed fit can say that they differ."""
    [now] = witness(result.model, records, result.params)
    return replace(result, diagnostics=result.diagnostics | {CORRECTED: now})


def _agrees_as_fitted(model: Model, records: Records, params: Arrays, value: float) -> bool:
    """With the quadrature of the fit, or else with that to which ``model.log_likelihood`` refines it."""
    sites = model.sites(params, records)
    unrefined = sum(float(process.log_prob([records[k] for k in own])) for process, own in sites)
    return agree(unrefined, value) or agree(witness(model, records, params)[0], value)
