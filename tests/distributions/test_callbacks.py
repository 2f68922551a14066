"""Calls from compiled code to NumPy."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from ppmodels._core.precision import in_float64
from ppmodels.distributions._callbacks import called_back


def test_callbacks_on_many_threads_never_wait_for_jax():
    """An array of JAX's own may still be waiting to be copied, by the very threads that run the callbacks."""
    counts = np.ones(1_000_000, np.int64)
    kinds = set()

    def added(numbers, data):
        kinds.add(type(data))
        return [numbers + np.sum(data)]

    @jax.jit
    def repeated(numbers, data):
        return jax.lax.fori_loop(0, 10, lambda _, total: called_back(added, [(1,)], total, data)[0], numbers)

    @in_float64
    def total(start):
        return float(repeated(np.array([start]), counts)[0])

    assert total(0.125) == 10_000_000.125
    assert kinds == {np.ndarray}
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(total, np.arange(8.0))) == list(10_000_000 + np.arange(8.0))


def test_a_result_of_the_wrong_shape_is_not_broadcast():
    with pytest.raises(jax.errors.JaxRuntimeError, match="was declared"):
        np.asarray(called_back(lambda numbers, data: [1.0], [(3,)], np.ones(3, np.float32), ())[0])


@pytest.mark.parametrize("is_on_cpu", [True, False])
def test_whole_numbers_give_fractions(is_on_cpu, monkeypatch):
    monkeypatch.setattr("ppmodels.distributions._callbacks._is_on_cpu", lambda: is_on_cpu)
    [half] = called_back(lambda numbers, data: [numbers / 2], [(1,)], np.ones(1, np.int32), ())
    assert half.tolist() == [0.5]


def test_entry_points_choose_the_cpu():
    assert in_float64(lambda: jax.config.jax_default_device)() == "cpu" != jax.config.jax_default_device
