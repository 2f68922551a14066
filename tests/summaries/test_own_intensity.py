import numpy as np
import pytest

import ppmodels as pp
from ppmodels.summaries import k_function, kernel_intensity, l_function, pair_correlation

from twins import SQUARE

RATES = {"ash": 400.0, "elm": 50.0, "oak": 150.0}
TYPES = np.repeat(list(RATES), [400, 50, 150])
TREES = pp.Pattern(np.random.default_rng(0).random((600, 2)), SQUARE, types=TYPES)
OAKS = TREES.of_type("oak")


@pytest.fixture(scope="module")
def fit():
    return pp.Fit.from_params(pp.Poisson(), TREES, {"rate": list(RATES.values())})


@pytest.mark.parametrize("summary", [k_function, l_function, pair_correlation])
def test_one_type_takes_its_own_intensity_however_it_was_cut_out(fit, summary):
    forms = [OAKS, TREES.select(TYPES == "oak"), pp.Pattern(OAKS.points, SQUARE)]
    own_kernel = kernel_intensity(OAKS, 0.2).leave_one_out
    for intensity, right in [(fit, 150), (kernel_intensity(TREES, 0.2), own_kernel)]:
        expected = summary(OAKS, [0.1], intensity=right).values
        for pattern in forms:
            np.testing.assert_allclose(summary(pattern, [0.1], intensity=intensity).values, expected)
    assert summary(OAKS, [0.1], intensity=RATES).values == summary(OAKS, [0.1], intensity=150).values


def test_cross_k_gives_each_type_its_own(fit):
    def cross(intensity, pattern=TREES):
        return k_function(pattern, [0.1], intensity=intensity, between=("oak", "ash")).values[0]

    apart = {name: kernel_intensity(TREES.of_type(name), 0.2).leave_one_out for name in RATES}
    for source in (TREES, TREES.pooled()):
        assert cross(kernel_intensity(source, 0.2)) == pytest.approx(cross(apart))
    assert cross(apart) == pytest.approx(np.pi * 0.01, rel=0.1)
    reordered = pp.Pattern(TREES.points, SQUARE, types=TYPES, type_names=["oak", "elm", "ash"])
    pooled_fit = pp.Fit.from_params(pp.Poisson(), TREES.pooled(), {"rate": 600})
    assert [cross(fit, reordered), cross(pooled_fit)] == pytest.approx([cross(RATES)] * 2)


def test_what_is_ambiguous_is_refused(fit):
    with pytest.raises(ValueError, match="could be that of 'oak' and also of 'ash'"):
        k_function(TREES, [0.1], intensity=lambda x, y: 600 + 0 * x, between=("oak", "ash"))
    with pytest.raises(ValueError, match="has no types"):
        k_function(pp.Pattern(OAKS.points / 2, SQUARE), [0.1], intensity=fit)
    with pytest.raises(ValueError, match="together, but the pattern has only"):
        k_function(OAKS, [0.1], intensity=kernel_intensity(TREES.pooled(), 0.2))
    with pytest.raises(ValueError, match="no entry for the type 'on'"):
        k_function(pp.datasets.amacrine().of_type("on"), [0.1], intensity=fit)


def test_an_envelope_treats_its_simulations_as_it_does_the_data(fit):
    smooth = kernel_intensity(TREES, 0.2)
    cases = [
        (pp.Pattern(OAKS.points, SQUARE), {"intensity": fit}),
        (OAKS, {"intensity": smooth}),
        (TREES, {"intensity": smooth, "between": ("oak", "ash"), "relabel": True}),
        (fit, {"intensity": smooth, "between": ("oak", "ash")}),
    ]
    for data, options in cases:
        part = pp.diagnostics.envelope(data, "K", r=[0.1], n_sim=19, **options).parts["K"]
        assert [*part.central, *part.curve.values] == pytest.approx([np.pi * 0.01] * 2, rel=0.2)


def test_l_between_types_is_drawn_less_r():
    rng = np.random.default_rng(0)
    pattern = pp.Pattern(rng.random((60, 2)), ((0, 1), (0, 1)), types=["oak", "birch"] * 30)
    assert pp.summaries.l_function(pattern, between=("oak", "birch")).plot().get_ylabel().endswith("minus r")
