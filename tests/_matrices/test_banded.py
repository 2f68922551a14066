import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppmodels._matrices._banded import Cholesky, Layout, Symmetric


@given(st.integers(1, 23), st.integers(1, 9), st.integers(0, 3), st.integers(0, 99))
def test_equals_dense_algebra(n, size, p, seed):
    rng = np.random.default_rng(seed)
    layout = Layout(rng.permutation(n), size, p)
    near = np.abs(np.subtract.outer(layout.rank, layout.rank)) <= size
    dense = rng.normal(size=(n + p, n + p))
    dense[:n, :n] *= near
    dense = dense + dense.T + 5 * np.sqrt(n + p) * np.eye(n + p) * 2
    slots = layout.slots(*np.nonzero(near))
    matrix = Symmetric(layout, layout.band(slots, dense[:n, :n][near]), dense[:n, n:], dense[n:, n:])
    factor, inverse, vector = Cholesky(matrix), np.linalg.inv(dense), rng.normal(size=n + p)

    np.testing.assert_allclose(matrix @ vector, dense @ vector)
    np.testing.assert_allclose(factor.solve(vector), inverse @ vector, atol=1e-12)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    selected = factor.selected_inverse()
    np.testing.assert_allclose(selected.band.ravel()[slots[0]], inverse[:n, :n][near], atol=1e-12)
    np.testing.assert_allclose(np.vstack([selected.border, selected.corner]), inverse[:, n:], atol=1e-12)
    assert matrix.inner(selected) == pytest.approx(n + p)
