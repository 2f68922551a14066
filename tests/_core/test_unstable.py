"""Each use of a private or experimental interface. A failure here means that the library named has changed it.

Numba's cache and the reopening of JAX's are tried in test_kept_code.py.
"""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numba
import numpy as np
import numpyro
import pytest

from ppmodels._core import unstable

ROOT = Path(__file__).parents[2]


def test_no_other_module_uses_one():
    uses = re.compile(r"jax\.(_src|core|extend|experimental)|numba\.core|_PYRO_STACK|_getframe|_mp_context|\"_nrt\"")
    paths = [path for folder in ("ppmodels", "inference", "diagnostics") for path in (ROOT / folder).rglob("*.py")]
    assert [path.name for path in paths if uses.search(path.read_text())] == ["unstable.py"]


def test_jax_names_its_tracers():
    assert jax.jit(unstable.is_tracer)(1.0) and not unstable.is_tracer(jax.numpy.ones(1))


def test_jax_lets_a_traces_numbers_be_lifted_out(float64):
    traced = jax.make_jaxpr(lambda x: 3.5 * x + 1.0)(2.0)
    jaxpr, scalars = unstable.with_scalars_lifted(traced.jaxpr, lambda value: value != 1)
    assert scalars == [3.5] and unstable.evaluated(jaxpr, [10.0], [2.0]) == [21]


def test_jax_calls_back_with_buffers_and_in_order():
    def negated(context, result, given):
        np.asarray(result)[...] = -np.asarray(given)

    shape, seen = jax.ShapeDtypeStruct((), np.int32), []
    assert jax.jit(unstable.buffer_callback(negated, shape))(np.int32(2)) == -2
    jax.jit(lambda: [unstable.ordered_callback(seen.append, None, k) for k in range(3)])()
    jax.effects_barrier()
    assert seen == [0, 1, 2]


def test_jax_says_whether_it_has_started():
    jax.numpy.ones(1)
    assert unstable.jax_has_started() is True


def test_xla_takes_whatever_options_are_found_for_it():
    assert jax.jit(lambda x: 2 * x, compiler_options=unstable.quick_compiler_options())(2) == 4


def test_numpyro_lists_its_handlers():
    with numpyro.handlers.scope(prefix="a"), numpyro.handlers.trace():
        assert len(unstable.numpyro_handlers()) == 2 and isinstance(
            unstable.numpyro_handlers()[0], numpyro.handlers.scope
        )
    assert not unstable.numpyro_handlers()


def test_numba_can_do_without_reference_counts():
    with pytest.raises(Exception, match="NRT"):
        numba.njit(**unstable.WITHOUT_REFERENCE_COUNTS)(lambda: np.empty(3))()


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_shows_how_it_starts_processes(method):
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        assert unstable.forks(pool) == (method == "fork")
