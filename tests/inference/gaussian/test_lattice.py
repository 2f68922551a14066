"""Proposals on a lattice, and the sampler that makes them."""

import numpy as np
import pytest

import ppmodels as pp
from ppmodels.inference.core._approximation import Gaussian
from ppmodels.inference.gaussian import _sampler
from ppmodels.inference.gaussian._lattice import Lattice
from ppmodels.inference.gaussian.blocks import _added
from ppmodels.terms import Field


@pytest.mark.parametrize("size", [1, 2, 3])
def test_its_moves_keep_a_target_that_is_wider_and_elsewhere(size):
    rng = np.random.default_rng(size)
    lattice = Lattice.through(rng.standard_normal(size), Gaussian(np.zeros(size), np.eye(size)), rng)
    index, points = np.zeros(size), []
    for step in range(20_000):
        there, correction = lattice.propose(index, step % 2 == 0, rng)
        old, new = (np.sum((lattice.at(each) - 0.7) ** 2) / 2 / 1.3**2 for each in (index, there))
        index = there if old - new + correction > -rng.standard_exponential() else index
        points.append(lattice.at(index))
    np.testing.assert_allclose(
        [np.mean(points, axis=0), np.std(points, axis=0)], np.outer([0.7, 1.3], np.ones(size)), atol=0.12
    )


def assert_alike(one, other, names):
    for name in names:
        first, second = (np.log(fit.draws[name]) for fit in (one, other))
        assert abs(first.mean() - second.mean()) < second.std() / 4, name
        assert first.std() == pytest.approx(second.std(), rel=0.15), name


@pytest.mark.slow
def test_chains_on_a_lattice_agree_with_free_ones(monkeypatch):
    model, trees = pp.LGCP(11), pp.datasets.redwood()
    with pytest.warns(pp.ApproximationWarning, match="too coarse"):
        on_lattice = pp.fit(model, trees, "mcmc")
        monkeypatch.setattr(_sampler, "_FEWEST_ON_A_LATTICE", 1000)
        free = pp.fit(model, trees, "mcmc")
    assert 100 < len(np.unique(on_lattice.draws["field_sd"])) < len(np.unique(free.draws["field_sd"])) / 3
    assert_alike(on_lattice, free, ["length_scale", "field_sd"])


@pytest.mark.slow
def test_a_stand_in_for_the_triggering_leaves_the_posterior_as_it_is(monkeypatch):
    model = pp.Hawkes(space="gaussian", baseline=pp.Additive({"map": Field(over=["x", "y"], n_basis=5)}))
    truth = {
        "intercept": 3.0,
        "map_length_scale": 1.0,
        "map_sd": 1.0,
        "branching_ratio": 0.5,
        "decay": 5,
        "scale": 0.02,
    }
    events = model.simulate(truth, (0, 15), region=((0, 1), (0, 1)))
    monkeypatch.setattr("ppmodels.inference.gaussian._nodes._MOST_TRUSTED_SHIFT", -1)
    plain = pp.fit(model, events, num_chains=2, num_samples=1000)
    monkeypatch.setattr(_added, "_MANY_EVENTS", 0)
    quick = pp.fit(model, events, num_chains=2, num_samples=1000)
    assert quick.uncertainty == "exact sampling" and not np.array_equal(quick.draws["decay"], plain.draws["decay"])
    assert_alike(quick, plain, ["branching_ratio", "decay", "scale", "map_sd"])
