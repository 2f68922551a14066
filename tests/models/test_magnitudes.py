import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import ppmodels as pp
from ppmodels.distributions.excitation._magnitudes import Steps

QUIET = {"baseline": 4, "productivity": 1e-6, "alpha": 1, "c": 0.01, "p": 1.2}


def rounded(step, n, rng, lowest=3.0):
    """With a b-value of 1."""
    excess = rng.exponential(1 / np.log(10), n)
    return lowest + (step * np.floor(excess / step) if step else excess)


def known(magnitudes, *arguments, **options):
    times = np.random.default_rng(1).uniform(0, 1000, len(magnitudes))
    quakes = pp.Events(times, (0, 1000), marks={"magnitude": magnitudes})
    return pp.Fit.from_params(pp.ETAS(*arguments, **options), quakes, QUIET)


@settings(max_examples=200)
@given(
    st.sampled_from([0, 0.001, 0.01, 0.05, 0.1, 0.2, 0.25, 0.3, 0.5, 1.0]),
    st.sampled_from([-2.0, 0.0, 2.3, 3.05]),
    st.sampled_from(["float32", "float64"]),
    st.sampled_from([0, 3]),
    st.integers(0, 1000),
)
def test_the_step_is_found(step, lowest, dtype, strays, seed):
    rng = np.random.default_rng(seed)
    values = np.append(rounded(step, 400, rng, lowest), rounded(0, strays, rng, lowest))
    assert Steps.detected(values.astype(dtype).astype(float)).step == pytest.approx(step)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "threshold", "dtype"),
    [(0, 3.0, float), (0.01, 3.0, float), (0.1, 2.95, float), (0.2, 3.0, "float32"), (0.5, None, float)],
)
def test_the_b_value_and_the_steps_of_simulations(step, threshold, dtype):
    fit = known(rounded(step, 4000, np.random.default_rng(0)).astype(dtype), threshold)
    made = np.concatenate([each.marks["magnitude"] for each in fit.simulate(5)]) - 3
    # With a b-value of 1, a tenth of the events are a whole magnitude or more above the lowest.
    assert np.mean(made >= 1) == pytest.approx(0.1, abs=0.012) and made.min() >= 0
    if step:
        np.testing.assert_allclose(made / step, np.round(made / step), atol=1e-8)
    assert fit.model._magnitudes.b_value == pytest.approx(1, abs=0.05)
    assert pp.diagnostics.mark_check(fit).p_value > 0.001


def test_the_b_value_maximises_the_likelihood_of_the_steps_up_to_a_given_maximum():
    values = rounded(0.5, 4000, np.random.default_rng(0), -2.0)
    values = values[values <= 0]
    fit = known(values, -2, max_magnitude=0)

    def loss(b):
        return b * np.log(10) * values.mean() + np.log(np.sum(10 ** (-b * np.arange(-2, 0.1, 0.5))))

    assert fit.model._magnitudes.b_value == pytest.approx(optimize.minimize_scalar(loss, (0.5, 2)).x, abs=1e-6)
    assert fit.simulate()[0].marks["magnitude"].max() == 0


@pytest.mark.parametrize("step", [0.1, 0.5])
def test_mark_check_holds_its_level_on_steps(step):
    rng = np.random.default_rng(0)
    law = known(rounded(step, 4000, rng), 3 - step / 2, b_value=1, max_magnitude=9).model._magnitudes
    catalogues = [rounded(step, 40, rng).astype("float32").astype(float) for _ in range(300)]
    p_values = [stats.kstest(law.on_steps_of(each).uniforms(each, rng), "uniform").pvalue for each in catalogues]
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


def test_a_given_step():
    made = pp.ETAS(2.0, magnitude_step=0.5).simulate(QUIET, (0, 100)).marks["magnitude"]
    assert made.min() == 2 and not np.any(made % 0.5)
    values = rounded(0.1, 4000, np.random.default_rng(0))
    continuous = known(values, magnitude_step=0).model._magnitudes
    assert continuous.b_value == pytest.approx(np.log10(np.e) / (values.mean() - 3))
    with pytest.raises(ValueError, match="magnitude_step"):
        pp.ETAS(magnitude_step=-0.1)


def test_single_precision_magnitudes_at_the_threshold():
    values = np.array([2.3, 2.5, 2.3, 3.1])
    single, double = (known(each, 2.3).log_likelihood for each in (values.astype("float32"), values))
    assert single == pytest.approx(double)
