"""The quick ways to a held-out score, against the slow ones."""

import numpy as np
import pytest

import ppmodels as pp
from ppmodels.data._blocks import default_blocks
from ppmodels.diagnostics.comparison._schemes import removed_scores
from ppmodels.inference.posterior import _draws
from ppmodels.inference.posterior._fitting import refit
from ppmodels.terms import Smooth

from twins import L_SHAPE

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")]


def bumps():
    rng = np.random.default_rng(0)
    return pp.Events(np.concatenate([rng.normal(3, 0.5, 40), rng.normal(7, 0.7, 25), rng.uniform(0, 10, 20)]), (0, 10))


def patches():
    return pp.LGCP(8).simulate({"intercept": 3.7, "length_scale": 0.5, "field_sd": 1.0}, L_SHAPE)


CASES = {
    "events": lambda: (pp.LGCP(16), bumps()),
    "counts": lambda: (pp.LGCP(16), bumps().bin(0.125)),
    "polygon": lambda: (pp.LGCP(8), patches()),
    "additive": lambda: (pp.Additive({"trend": Smooth("t")}), bumps()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_taking_a_block_out_agrees_with_a_refit(name):
    fit = pp.fit(*CASES[name](), repair=False)
    records = fit._records
    blocks = default_blocks(records, 16)
    units = np.flatnonzero(blocks.meet(records))[1::4]
    quick = removed_scores(fit, blocks, units, False)
    slow = []
    within = []
    for unit in units:
        for scores, each in ((slow, refit(fit, blocks.without(records, unit))), (within, fit)):
            terms = _draws.block_log_likelihood(each, records, blocks)[:, 0, unit]
            scores.append(np.logaddexp.reduce(terms) - np.log(len(terms)))
    # A score that left nothing out would be off by all of the second.
    assert np.abs(quick - slow).sum() < np.abs(np.subtract(within, slow)).sum() / 4


@pytest.mark.slow
def test_a_field_is_compared_with_few_refits():
    pattern = patches()
    table = pp.compare({"poisson": pp.fit(pp.Poisson(), pattern), "field": pp.fit(pp.LGCP(24), pattern, repair=False)})
    assert table.index[0] == "field" and table.attrs["refits"]["field"] <= 1


def test_draws_traced_once_give_what_each_chunk_gave(monkeypatch):
    truth = {"baseline": [1.0, 0.5], "branching_ratio": [[0.3, 0.1], [0.2, 0.2]], "decay": 3.0}
    records = tuple(pp.Hawkes().simulate(truth, (0, 5 + k), k) for k in range(3))
    fit = pp.Fit.from_params(pp.Hawkes(), list(records), truth)
    factors = np.linspace(0.5, 1.5, 7)
    draws = {name: np.multiply.outer(factors, value) for name, value in fit.params.items()}
    monkeypatch.setattr(_draws, "_MOST_EAGER_CHUNKS", 0)
    [found] = _draws.at_places(fit, "compensators", records, [each.times for each in records], draws)
    for row in (0, 6):
        process = fit.model.process({name: values[row] for name, values in draws.items()})
        for record, values in zip(records, found, strict=True):
            assert values[row] == pytest.approx(np.asarray(process.compensator(record, record.times)))
