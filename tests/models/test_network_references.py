"""Patterns on streets against spatstat and plain R."""

import numpy as np
import pytest
from pattern_references import References, check

import ppmodels as pp
from ppmodels.terms import Linear


@pytest.fixture(scope="module")
def known(shared):
    return References(shared / "patterns")


@pytest.mark.parametrize(("entry", "name", "tolerance"), [("g22", "chicago", 0.012), ("g26", "streets", 0.001)])
def test_k_by_the_shortest_path(known, entry, name, tolerance):
    pattern = known.on_network(name)
    r = known.entries[entry]["settings"]["r"]
    distances = pattern.window.distances(pattern.points[:1], pattern.points[1:5])[0]
    assert distances == pytest.approx(known[entry]["distance_from_first_point_to_next_4"], rel=1e-6)
    plain = pp.summaries.k_function(pattern, r, correction="none")
    assert plain.values == pytest.approx(known[entry]["K_uncorrected"], rel=1e-6)
    corrected = pp.summaries.k_function(pattern, r)
    assert corrected.values == pytest.approx(known[entry]["K_Ang_strict_count"], rel=tolerance)


def test_a_poisson_trend(known):
    fit = pp.fit(pp.Additive({"plane": Linear(["x", "y"])}), known.on_network("chicago"), "mle")
    check(fit, known["g23"], {"intercept": ["(Intercept)"], "plane": ["x", "y"]})


def test_a_trend_that_types_share(known):
    crimes = known.on_network("chicago", "type")
    fit = pp.fit(pp.Additive({"plane": Linear(["x", "y"])}), crimes, "mle")
    intercepts = [["(Intercept)"], *([f"marks{name}"] for name in crimes.type_names[1:])]
    check(fit, known["g24"], {"intercept": intercepts, "plane": ["x", "y"]})


def test_the_mode_of_a_field(known):
    crimes = known.on_network("chicago")
    level = np.log(len(crimes) / crimes.window.length)
    fit = pp.fit(pp.LGCP(priors={"intercept": level, "length_scale": 150, "field_sd": 1}), crimes)
    mode = pp.Fit.from_params(fit.model, crimes, fit.params)
    at = crimes.window.vertices[known.entries["g25"]["settings"]["vertices_0_based"]]
    assert np.log(mode.intensity(at).mean) == pytest.approx(known["g25"]["log_intensity_at_vertices"], abs=0.02)
    assert mode.expected_count().mean == pytest.approx(known["g25"]["integral"], rel=0.005)
