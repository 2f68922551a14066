import numpy as np
import pytest

import ppmodels as pp

TENTHS = (np.arange(1, 4) / 10).astype("float32")


def test_times_on_the_ends_of_a_window_and_the_edges_of_bins():
    assert pp.Events(TENTHS, (0, 0.3)).times[-1] == 0.3
    with pytest.raises(ValueError, match="outside"):
        pp.Events(TENTHS, (0, 0.299999))
    times = (np.arange(100) / 10).astype("float32")
    for width in (0.1, np.float32(0.1)):
        assert (pp.Events(times, (0, 10)).bin(width).counts == 1).all()
    assert len(pp.Events([0.25], (0, TENTHS[-1])).bin(0.1)) == 3
    assert {len(each) for each in pp.distances.windows(pp.Events(times, (0, 10)), 0.1)} == {1}


def test_covariates_reach_the_window_that_they_were_made_for():
    centres = (5000 + (np.arange(7) + 0.5) / 10).astype("float32")
    assert pp.Raster(np.ones((7, 7)), centres, centres)([5000, 5000.7], [5000, 5000.7]).tolist() == [1, 1]
    for n in range(3, 12):
        times = (5000 + np.arange(n) / 10).astype("float32")
        assert pp.Signal(times, np.ones(n))(5000 + n / 10) == 1


def test_a_precision_matrix_inverted_in_single_precision():
    x = pp.Events([1, 2], (0, 3), marks={"a": [0, 1], "b": [1, 3]})
    precision = np.array([[2, 0.3], [np.nextafter(np.float32(0.3), np.float32(1)), 1]], "float32")
    assert pp.distances.distance(x, x, "cooccurrence", precision=precision) == 0
