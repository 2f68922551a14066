"""Sorted spikes as tables: the units of an NWB file, and a Phy or Kilosort folder."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ppmodels._core.threads import ignoring_warnings
from ppmodels.data.io._extras import needed, reading
from ppmodels.data.io._table import Table
from ppmodels.domains._stretches import complement, merged

_ALWAYS = (-np.inf, np.inf)


def _spike_table(times: np.ndarray, ids: np.ndarray, units: pd.DataFrame, source: str) -> Table:
    """``units`` has a row for each unit, by its id, and its columns are repeated for each spike."""
    frame = units.drop(columns=["time", "unit"], errors="ignore").reindex(ids).reset_index(drop=True)
    frame.insert(0, "time", times)
    frame.insert(1, "unit", pd.Categorical(ids, categories=units.index))
    void = next(((name, "noise") for name in ("quality", "group") if name in frame), None)
    return replace(Table.of_frame(frame, source), time=0, channel=1, units={0: "s"}, void=void)


def nwb_table(path: Path) -> Table:
    pynwb = needed("pynwb", "nwb", f"{path.name} is an HDF5 file, taken to be NWB")
    with reading(path.name, "NWB file"), ignoring_warnings(), pynwb.NWBHDF5IO(path, "r") as file:
        content = file.read()
        units, invalid = content.units, content.invalid_times
        invalid = [] if invalid is None else list(zip(invalid["start_time"][:], invalid["stop_time"][:], strict=True))
        names = () if units is None else units.colnames
        if "spike_times" in names:
            ids = np.asarray(units.id[:])
            trains = units["spike_times"][:]
            watched = units["obs_intervals"][:] if "obs_intervals" in names else None
            # Only columns with one plain value for each unit.
            plain = [name for name in names if type(units[name]).__name__ == "VectorData"]
            columns = {name: np.asarray(units[name][:]) for name in plain if len(units[name].data.shape) == 1}
    if "spike_times" not in names:
        raise ValueError(f"{path.name} has no table of units with spike times.")
    about = pd.DataFrame({name: each for name, each in columns.items() if _is_plain(each)}, index=ids)
    if not about.index.is_unique:
        raise ValueError(f"{path.name} gives two units the id {ids[about.index.duplicated()][0]}.")
    table = _spike_table(
        np.concatenate([np.zeros(0), *trains]), np.repeat(ids, list(map(len, trains))), about, path.name
    )
    table = replace(table, invalid_times=invalid)
    if watched is None:
        return table
    gaps = {
        name: complement(merged(np.reshape(each, (-1, 2)), _ALWAYS), _ALWAYS)
        for name, each in zip(ids, watched, strict=True)
    }
    return replace(table, channel_gaps=gaps)


def _is_plain(values: np.ndarray) -> bool:
    return values.dtype != object or all(isinstance(each, str) for each in values)


def phy_table(folder: Path) -> Table:
    """Its ``params.py`` is searched as text, and never run."""
    source = folder.resolve().name
    labelled = [name for name in ("spike_clusters.npy", "spike_templates.npy") if (folder / name).exists()]
    if not (labelled and (folder / "spike_times.npy").exists() and (folder / "params.py").exists()):
        raise ValueError(
            f"{source} is a folder, but not one of Phy's: those have spike_times.npy, spike_clusters.npy and params.py."
        )
    settings = (folder / "params.py").read_text(errors="replace")
    rate = re.search(r"^sample_rate\s*=\s*(\d[\d_]*\.?\d*(?:[eE]\+?\d+)?)\s*(?:#.*)?$", settings, re.MULTILINE)
    if rate is None or not float(rate[1]) > 0:
        raise ValueError(f"{source}/params.py gives no sample_rate as a number, so the spikes have no times.")
    with reading(source, "Phy folder"):
        samples, ids = (np.load(folder / name, allow_pickle=False).ravel() for name in ("spike_times.npy", labelled[0]))
        units = _cluster_groups(folder).reindex(np.unique(ids)).fillna("unsorted").astype("category")
    if len(samples) != len(ids) or samples.dtype.kind not in "iu":
        raise ValueError(f"{source}: spike_times.npy must hold a sample number for each entry of {labelled[0]}.")
    return _spike_table(samples / float(rate[1]), ids, units, source)


def _cluster_groups(folder: Path) -> pd.DataFrame:
    for name in ("cluster_group.tsv", "cluster_groups.csv", "cluster_KSLabel.tsv"):
        if (folder / name).exists():
            return (
                pd.read_csv(folder / name, sep="\t", index_col=0, dtype={1: str})
                .iloc[:, :1]
                .set_axis(["group"], axis=1)
            )
    return pd.DataFrame({"group": []}, dtype=str)
