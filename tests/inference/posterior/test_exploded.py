"""A draw that passes the cap on events counts as extreme."""

import numpy as np
import pytest

import ppmodels as pp

SQUARE = (0, 1), (0, 1)


def mixture(data, n_wild, rate=30.0):
    """A fit of 20 draws, of which some are far past any cap."""
    fit = pp.Fit.from_params(pp.Poisson(), data, {"rate": rate})
    return fit._with_draws({"rate": np.where(np.arange(20) < n_wild, 1e12, rate)[None]})


def test_tables_maps_and_exports_count_them(tmp_path):
    fit = mixture(pp.Events([0.5], (0, 1), locations=[[0.5, 0.5]], region=SQUARE), 4)
    futures = fit.forecast(2, n=100)
    assert len(futures) == 100 and futures.exploded == 20 and "20 exploded" in repr(futures)
    assert np.quantile(list(map(len, futures)), 0.9) == 100_000
    row = futures.table().iloc[0]
    assert row["mean"] == row["95%"] == np.inf and 28 < row["median"] < 36
    cells = futures.rate_map(0.5)
    assert np.isinf([cells.mean, cells.upper]).all() and np.isfinite(futures.rate_map(0.5, level=0.5).upper).all()
    assert "given no explosion" in cells.plot()[0].get_title()
    with pytest.raises(pp.ExplosionError, match="no events to read"):
        [each.times for each in futures]
    predicted = fit.to_arviz(n_blocks=2, n_sim=20).posterior_predictive["events"].to_numpy()
    assert np.isinf(predicted).mean() == 0.2


def test_replicates_in_bins_keep_their_place():
    futures = mixture([pp.Counts([1, 2], 1.0)] * 2, 5).simulate(20)
    assert futures.exploded == 5 and list(map(len, futures)) == [2] * 20
    with pytest.raises(pp.ExplosionError):
        np.sum(futures[futures.is_exploded.argmax()][0].counts)


@pytest.mark.parametrize("n_wild", [0, 4])
def test_they_outrank_the_data_in_an_envelope(n_wild):
    crowd = pp.Pattern(np.random.default_rng(0).random((30, 2)) / 10, SQUARE)
    result = pp.diagnostics.envelope(mixture(crowd, n_wild), lambda each: [each.points.max()], n_sim=399)
    assert result.n_sim == 399 and result.p_value == pytest.approx(n_wild / 20, abs=0.05)
    assert result.rejected == (not n_wild) == bool(len(result.outside))
    assert ("exploded" in repr(result)) == bool(n_wild) and result.plot() is not None


def test_they_outrank_the_data_in_a_bootstrap(monkeypatch):
    fit = pp.Fit.from_params(pp.Poisson(), pp.Events(np.arange(1.0, 30), (0, 30)), {"rate": 1.0})
    wild = mixture(fit.data, 5, 1.0)
    monkeypatch.setattr(wild, "_at_params", lambda: wild)
    found = pp.diagnostics.temporal._bootstrap.refitted(wild, lambda *_: 0.5, 60, 0, None, False)
    assert len(found) == 60 and 5 < np.sum(found == 0) < 25
