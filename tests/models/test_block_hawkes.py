import numpy as np
import pytest

import ppmodels as pp
from ppmodels.inference.core._density import Density
from ppmodels.inference.engines.labels._backends import Labels


def simulated(n, matrix, end, baseline=0.1):
    labels = np.random.default_rng(0).permutation(np.arange(n) % len(matrix))
    truth = {"baseline": np.full(n, baseline), "branching_ratio": matrix, "decay": 4.0, "blocks": labels}
    return pp.BlockHawkes(len(matrix)).simulate(truth, (0, end)), labels


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "options"), [("em", {}), ("mcmc", {"num_chains": 2, "num_samples": 250, "num_warmup": 100})]
)
def test_twelve_channels_in_two_blocks_and_a_silent_one(method, options):
    # Blocks that differ less leave the posterior a second mode, with the silent channel in a block of its own.
    matrix = np.array([[0.1, 0.005], [0.02, 0.08]])
    events, labels = simulated(12, matrix, 600)
    fit = pp.fit(pp.BlockHawkes(2), events._with_names(tuple(range(13))), method, **options)
    together = pp.diagnostics.co_membership(fit).to_numpy()[:12, :12]
    assert np.abs(together - (labels[:, None] == labels)).max() < 0.1
    links = pp.diagnostics.network(fit).draws.mean(axis=0)[:12, :12]
    # The silent channel shares the links of its block's six others, and so dilutes them.
    dilution = 1 - pp.diagnostics.co_membership(fit).to_numpy()[:12, 12:] / 7
    np.testing.assert_allclose(links, dilution * matrix[labels[:, None], labels], atol=0.02)
    assert fit.uncertainty in repr(fit) and len(fit.simulate(1)) == 1
    checks = pp.diagnostics.check(fit)
    # Every block is excited, so the model cannot keep the thirteenth channel silent. Only that table shows it.
    table = checks["population_check"]["chi_square"]
    assert [name for name, result in checks.items() if result.rejected] == ["population_check"]
    assert table.rejected and table.observed[-1].sum() == 0 and table.expected[-1].sum() > 20
    assert fit.to_arviz().posterior["blocks"].shape[-1] == 13 and (np.diff(fit.objective) > -1e-5).all()


@pytest.mark.long
def test_sixty_channels_in_four_blocks():
    events, labels = simulated(60, 0.03 * np.eye(4) + 0.015 * np.roll(np.eye(4), 1, axis=0), 600)
    found = pp.fit(pp.BlockHawkes(4), events, restarts=1, num_samples=10).params["blocks"]
    assert np.array_equal(found[:, None] == found, labels[:, None] == labels)


def test_gibbs_conditionals_equal_the_likelihood(float64):
    events, labels = simulated(5, np.array([[0.2, 0.02], [0.1, 0.15]]), 60, 0.3)
    model = pp.BlockHawkes(2).frozen((events,))
    hidden = Labels.of(model, (events,))
    density = Density(hidden.given(np.eye(2)[labels]), (events,))
    z = np.random.default_rng(0).normal(-1, 0.5, 10)
    terms, params = hidden.likelihood(density, z), density.constrain(z)
    for k in range(5):
        direct = [
            model.log_likelihood(events, params | {"blocks": np.where(np.arange(5) == k, b, labels)}) for b in (0, 1)
        ]
        assert np.diff(terms.conditional(labels, k, terms.rates(labels))[0]) == pytest.approx(np.diff(direct))
