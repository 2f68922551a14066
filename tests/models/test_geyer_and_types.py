"""Geyer's model, and Strauss between types."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pattern_references import References
from scipy import stats
from scipy.spatial.distance import cdist

import ppmodels as pp

from twins import ISLANDS, SQUARE, assert_same_fit, reloaded

RADII = np.array([[0.09, 0.05], [0.05, 0.06]])
TYPES = {"activity": np.array([40.0, 70.0]), "interaction": np.array([[0.2, 1.3], [1.3, 0.4]])}


def geyer_total(points, radius, saturation):
    return np.minimum((cdist(points, points) <= radius).sum(axis=1) - 1, saturation).sum()


def geyer_gain(at, points, radius, saturation):
    """The same difference for many places at once."""
    own = (cdist(points, points) <= radius).sum(axis=1) - 1
    is_near = cdist(at, points) <= radius
    rises = np.minimum(own + 1, saturation) - np.minimum(own, saturation)
    return np.minimum(is_near.sum(axis=1), saturation) + is_near @ rises


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([0.5, 1, 1.5, 3]))
def test_geyers_statistic_is_the_change_in_its_density(seed, saturation):
    points = np.random.default_rng(seed).random((30, 2))
    interaction = pp.Geyer(0.2, saturation)._interaction
    whole = geyer_total(points, 0.2, saturation)
    gains = [whole - geyer_total(np.delete(points, k, axis=0), 0.2, saturation) for k in range(30)]
    assert interaction.at_points(pp.Pattern(points, SQUARE))[:, 0] == pytest.approx(gains)
    assert geyer_gain(points[:1], points[1:], 0.2, saturation) == pytest.approx(gains[0])
    assert interaction.totals(pp.Pattern(points, SQUARE)) == pytest.approx([30, whole])


def assert_balanced(patterns, rates):
    """Georgii, Nguyen and Zessin: a sum over points has the mean of its integral against the intensity."""
    rng = np.random.default_rng(1)
    gaps = []
    for pattern in patterns:
        at = pattern._region.uniform(1000, rng)
        points = pattern.points
        gaps.append([])
        for code, rate in enumerate(rates(at, pattern)):
            mine = pattern._codes == code
            for other in range(pattern._n_channels):
                theirs = points[pattern._codes == other]
                near = (cdist(points[mine], theirs) <= 0.07).sum() - (other == code) * mine.sum()
                gaps[-1].append(near - pattern.area * np.mean(rate * (cdist(at, theirs) <= 0.07).sum(axis=1)))
            gaps[-1].append(mine.sum() - pattern.area * rate.mean())
    assert (np.abs(np.mean(gaps, axis=0)) < 3.5 * stats.sem(gaps)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("activity", "interaction", "saturation"), [(25, 1.5, 2), (120, 0.6, 1.5)])
def test_geyers_sampler_is_balanced(activity, interaction, saturation):
    params = {"activity": activity, "interaction": interaction}
    patterns = [pp.Geyer(0.06, saturation).simulate(params, ISLANDS, seed) for seed in range(200)]
    assert_balanced(patterns, lambda at, x: [activity * interaction ** geyer_gain(at, x.points, 0.06, saturation)])
    with pytest.raises(AssertionError):
        assert_balanced(patterns, lambda at, x: [activity * interaction ** geyer_gain(at, x.points, 0.06, 0.5)])


@pytest.mark.slow
def test_the_sampler_for_types_is_balanced():
    model = pp.Strauss(RADII, {"x": lambda x, y: x})
    patterns = [model.simulate(TYPES | {"coef": [0.5]}, ISLANDS, seed) for seed in range(200)]

    def rates(at, pattern):
        for k in range(2):
            is_near = cdist(at, pattern.points) <= RADII[k, pattern._codes]
            factors = np.where(is_near, TYPES["interaction"][k, pattern._codes], 1)
            yield TYPES["activity"][k] * np.exp(0.5 * at[:, 0]) * factors.prod(axis=1)

    assert_balanced(patterns, rates)


@pytest.fixture(scope="module")
def known(shared):
    return References(shared / "patterns")


@pytest.mark.parametrize("entry", ["g18", "g19"])
def test_ants_against_spatstat(known, entry):
    settings = known.entries[entry]["settings"]
    ants = known.pattern("ants", "type", type_names=settings["types"])
    fit = pp.fit(pp.Strauss(settings["radii"]), ants, "composite", border=settings["border"])
    first, second = np.log(fit.params["activity"])
    found = [first, second - first, *np.log(fit.params["interaction"])[np.triu_indices(2)]]
    assert found == pytest.approx(list(known[entry]["log_coef"].values()), abs=0.01)
    assert fit.objective[-1] == pytest.approx(known[entry]["log_pseudolikelihood"], abs=0.2)


@pytest.mark.parametrize(("entry", "name"), [("g20", "finpines"), ("g21", "nztrees")])
def test_trees_against_spatstat(known, entry, name):
    settings = known.entries[entry]["settings"]
    model = pp.Geyer(settings["radius"], settings["saturation"])
    fit = pp.fit(model, known.pattern(name), "composite", border=settings["border"])
    assert np.log(list(fit.params.values())) == pytest.approx(list(known[entry]["log_coef"].values()), abs=0.01)
    assert fit.objective[-1] == pytest.approx(known[entry]["log_pseudolikelihood"], abs=0.2)


def test_radii_go_by_their_labels_and_a_missing_one_is_no_interaction(tmp_path):
    made = pp.Strauss(RADII).simulate(TYPES, ((0, 2), (0, 1)))
    pattern = pp.Pattern(made.points, made.window, types=np.array(["oak", "ash"])[made._codes])
    table = pd.DataFrame(RADII, ["oak", "ash"], ["oak", "ash"])
    plain, labelled = pp.fit(pp.Strauss(RADII), made, "composite"), pp.fit(pp.Strauss(table), pattern, "composite")
    assert pattern.type_names == ("ash", "oak")
    assert labelled.params["interaction"] == pytest.approx(plain.params["interaction"][::-1, ::-1], rel=1e-4)
    assert_same_fit(reloaded(labelled, tmp_path), labelled)
    apart = pp.fit(pp.Strauss([[0.09, np.nan], [np.nan, 0.06]]), made, "composite", border=0).params["interaction"]
    alone = pp.fit(pp.Strauss(0.06), made.of_type(1), "composite", border=0).params["interaction"]
    assert apart[1] == pytest.approx([1, alone], rel=1e-4)


@pytest.mark.long
def test_the_two_posteriors_for_types_agree():
    model = pp.Strauss(RADII, priors={"interaction": dist.Beta(2, 2)})
    pattern = model.simulate(TYPES | {"interaction": [[0.3, 0.7], [0.7, 0.5]]}, ((0, 2), (0, 2)))
    quick = pp.fit(model, pattern, border=0)
    exact = pp.fit(model, pattern, "mcmc", num_chains=2, num_samples=1200, sweeps=30)
    for name in TYPES:
        sd = exact.draws[name].std(axis=(0, 1))
        assert (np.abs(quick.draws[name].mean(axis=(0, 1)) - exact.draws[name].mean(axis=(0, 1))) < 0.5 * sd).all()
        assert quick.draws[name].std(axis=(0, 1)) == pytest.approx(sd, rel=0.3)
    assert not pp.diagnostics.envelope(quick, n_sim=39).rejected


def test_attraction_that_no_process_has_is_reported():
    rng = np.random.default_rng(0)
    centres = pp.Strauss(0.05).simulate({"activity": 80, "interaction": 0.7}, ((0.02, 0.98), (0.02, 0.98))).points
    points = np.vstack([centres, centres + rng.uniform(-0.02, 0.02, centres.shape)])
    couples = pp.Pattern(points, SQUARE, types=np.repeat([0, 1], len(centres)))
    with pytest.warns(pp.ApproximationWarning, match="No such process"):
        pp.fit(pp.Strauss([[0.05, 0.03], [0.03, 0.05]]), couples, "composite")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: pp.Strauss([[1, 2], [3, 1]]), "symmetric"),
        (lambda: pp.Strauss([1, 2]), "matrix"),
        (lambda: pp.Geyer(1, 0), "saturation"),
        (lambda: pp.fit(pp.Strauss(RADII), pp.datasets.cells()), "2 types"),
        (lambda: pp.Strauss(RADII).simulate(TYPES | {"interaction": [[1.2, 1], [1, 1]]}, SQUARE), "diagonal"),
        (lambda: pp.Geyer(0.1, 1).simulate({"activity": 9, "interaction": 1}, SQUARE, method="exact"), "mcmc"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
