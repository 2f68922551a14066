"""Against spatstat 3.0-3. Where it approximates, the direct value of its formula is used."""

import json
from pathlib import Path

import numpy as np
import pytest

import ppmodels as pp
from ppmodels import summaries

FUNCTIONS = dict.fromkeys(["K", "Kinhom", "Kcross"], summaries.k_function)
FUNCTIONS |= dict.fromkeys(["pcf", "pcfinhom", "pcfcross"], summaries.pair_correlation)
FUNCTIONS |= {"markcorr": summaries.mark_correlation, "markvario": summaries.mark_variogram}
FUNCTIONS |= {"F": summaries.f_function, "G": summaries.g_function, "J": summaries.j_function}
BUNDLED = json.loads((Path(__file__).parent / "spatstat.json").read_text())["entries"]


def assert_matches(entry, pattern):
    settings = entry["settings"]
    options = {"correction": settings["correction"].replace("rs", "border")}
    if "half_width" in settings:
        options["half_width"] = settings["half_width"]
    if "from" in settings:
        options["between"] = settings["from"], settings["to"]
    if "intensity" in settings:
        options["intensity"] = lambda x, y: np.exp(settings["a"] + settings["b"] * x + settings["c"] * y)
    values = FUNCTIONS[entry["statistic"]](pattern, entry["r"], **options).values
    expected = entry.get("value_direct", entry.get("value"))
    np.testing.assert_allclose(values, expected, entry["tolerance"], entry["abs_tolerance"], err_msg=entry["id"])


@pytest.mark.parametrize("name", ["redwood", "cells", "swedishpines", "longleaf", "amacrine"])
def test_bundled_data(name):
    entries = [entry for entry in BUNDLED if entry["id"].startswith(name)]
    assert len(entries) >= 12
    for entry in entries:
        assert_matches(entry, getattr(pp.datasets, name)())


@pytest.mark.slow
def test_bei_and_chorley(reference, bei, chorley):
    data = {"bei": bei[0], "chorley": chorley}
    entries = [e for e in reference("spatial")["entries"] if e["dataset"] in data and e["statistic"] in FUNCTIONS]
    assert len(entries) >= 25
    for entry in entries:
        assert_matches(entry, data[entry["dataset"]])
