import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from ppmodels.bases import BSpline, Tensor

bases = st.builds(
    lambda extra, degree, periodic: BSpline(degree + extra, degree, domain=(-2, 5), periodic=periodic),
    st.integers(1, 6),
    st.integers(0, 5),
    st.booleans(),
)
X = np.linspace(-2, 5, 57)


@given(bases)
def test_partition_of_unity_and_exact_integrals(basis):
    design = basis.design(X)
    assert design.shape == (57, basis.n_basis) and (design >= 0).all()
    np.testing.assert_allclose(design.sum(axis=1), 1)
    for until, exact in [(5, basis.integrals()), (1.3, basis.integrals([1.3])[0])]:
        numeric = integrate.quad_vec(lambda x: basis.design(x)[0], -2, until, points=basis.knots)[0]
        np.testing.assert_allclose(exact, numeric, atol=1e-10)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_greville_points_reproduce_a_line(degree):
    basis = BSpline(degree=degree, knots=[-2, -1, 0.5, 4, 5])
    np.testing.assert_allclose(basis.design(X) @ basis.greville, X, atol=1e-12)


def test_the_uniform_cubic_in_closed_form():
    basis = BSpline(6, domain=(0, 6), periodic=True)
    np.testing.assert_allclose(np.sort(basis.design([0.0])[0])[-3:], [1 / 6, 1 / 6, 2 / 3])
    np.testing.assert_allclose(basis.design(X), basis.design(X + 12), atol=1e-12)
    np.testing.assert_allclose(np.diag(basis.design(basis.greville)), 2 / 3)


def test_penalties_are_squared_differences():
    weights = np.random.default_rng(0).normal(size=(5, 4))
    basis = Tensor(BSpline(5), BSpline(4, periodic=True))
    around = weights - 2 * np.roll(weights, 1, axis=1) + np.roll(weights, 2, axis=1)
    expected = 3 * np.sum(np.diff(weights, 2, axis=0) ** 2) + np.sum(around**2)
    assert weights.ravel() @ basis.penalty(2, [3, 1]) @ weights.ravel() == pytest.approx(expected)


def test_tensor_is_the_row_wise_product():
    basis = Tensor(BSpline(5), BSpline(3, 1), BSpline(2, 0)).over([(0, 1), (0, 2), (0, 3)])
    points = np.random.default_rng(0).random((9, 3)) * [1, 2, 3]
    parts = [factor.design(column) for factor, column in zip(basis.factors, points.T, strict=True)]
    np.testing.assert_allclose(
        basis.design(points, sparse=True).toarray(), np.einsum("ni,nj,nk->nijk", *parts).reshape(9, -1)
    )
    assert basis.integrals().sum() == pytest.approx(6) and basis.greville.shape == (30, 3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: BSpline(3), "4 or more"),
        (lambda: BSpline(knots=[0, 0, 1]), "increasing"),
        (lambda: BSpline(5).design([0.5]), "no domain"),
        (lambda: BSpline(5).over(((0, 1), (0, 1))), "Tensor"),
    ],
)
def test_bad_bases(build, message):
    with pytest.raises(ValueError, match=message):
        build()
