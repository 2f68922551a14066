"""The reference results for patterns, and their data."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely

import ppmodels as pp


class References:
    def __init__(self, folder):
        self.folder = folder
        entries = json.loads((folder / "references.json").read_text())["entries"]
        entries = entries.values() if isinstance(entries, dict) else entries
        self.entries = {each["id"][:3]: each for each in entries}

    def __getitem__(self, name):
        return self.entries[name]["value"]

    def table(self, name):
        return pd.read_csv(self.folder / "data" / f"{name}.csv")

    def window(self, name):
        rings = [
            (own["hole"].iloc[0], shapely.Polygon(own[["x", "y"]]))
            for _, own in self.table(f"{name}_window").groupby("ring")
        ]
        solid, holes = (shapely.union_all([ring for is_hole, ring in rings if is_hole == kind]) for kind in (0, 1))
        return solid.difference(holes)

    def pattern(self, name, type=None, marks=None, type_names=None):
        table = self.table(f"{name}_points")
        marks = None if marks is None else {marks: table[marks]}
        return pp.Pattern(
            table[["x", "y"]],
            self.window(name),
            types=table[type] if type else None,
            marks=marks,
            type_names=type_names,
        )

    def raster(self, name, column):
        table = self.table(f"{name}_raster").pivot(index="x", columns="y", values=column)
        return pp.Raster(table.to_numpy(), table.index, table.columns)

    def on_network(self, name, type=None):
        network = pp.LinearNetwork(
            self.table(f"{name}_vertices")[["x", "y"]], self.table(f"{name}_edges")[["from", "to"]]
        )
        table = self.table(f"{name}_points")
        points = network.points(table["edge"], table["fraction"])
        return pp.Pattern(points, network, types=table[type] if type else None)


def assert_meets(fit, expected, found, errors=None, tolerance=0.02):
    """``found`` and ``errors`` are by R's names."""
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=0.02)
    assert set(found) == {name for name, value in expected["coef"].items() if value is not None}
    for name, value in found.items():
        assert value == pytest.approx(expected["coef"][name], abs=tolerance * expected["se"][name]), name
    for name, value in (errors or {}).items():
        assert value == pytest.approx(expected["se"][name], rel=0.01), name


def check(fit, expected, names):
    """``names`` gives R's names for the entries of each parameter. By type, those after the first are differences."""
    found = {}
    errors = {}
    for parameter, own in names.items():
        values = np.reshape(fit.params[parameter], np.shape(own))
        sds = np.reshape(fit.standard_errors[parameter], np.shape(own))
        if np.ndim(own) == 2:  # the types' estimates are independent only if no term is shared
            is_shared = any(np.ndim(each) == 1 for each in names.values())
            values = np.vstack([values[:1], values[1:] - values[0]])
            sds = np.vstack([sds[:1], np.hypot(sds[1:], sds[0]) * (np.nan if is_shared else 1)])
        for name, value, sd in zip(np.ravel(own), values.ravel(), sds.ravel(), strict=True):
            if expected["coef"][name] is not None:
                found[name] = value
                errors |= {} if np.isnan(sd) else {name: sd}
    assert_meets(fit, expected, found, errors)
