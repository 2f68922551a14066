"""Work on threads gives the serial result, and leaves the process as it was."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import shapely
import threadpoolctl

import ppmodels as pp
from ppmodels._core.parallel import run_each
from ppmodels._core.threads import ignoring_warnings, one_blas_thread

pytestmark = pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
# Each pads to a size of its own.
UNEQUAL = [pp.Poisson().simulate({"rate": rate}, (0, 100), seed=0) for rate in (5, 15, 30)]


@pytest.fixture(autouse=True)
def fast_switching():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)
    assert not numpyro.primitives._PYRO_STACK


def trend(events):
    level = numpyro.sample("level", dist.Normal(2, 2))
    slope = numpyro.sample("slope", dist.Normal(0, 0.01))
    numpyro.sample("events", pp.distributions.PoissonProcess(lambda t: jnp.exp(level + slope * t)), obs=events)


def blas_threads():
    return [each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"]


def assert_same_draws(fits, others):
    for one, other in zip(fits, others, strict=True):
        assert one and other, (one, other)
        assert all(np.array_equal(values, other.draws[name]) for name, values in one.draws.items())


@pytest.mark.slow
def test_fits_that_compile_at_once():
    with ThreadPoolExecutor(3) as pool:
        fits = pp.fit_many(trend, UNEQUAL, "mle", executor=pool, num_samples=5)
    assert_same_draws(fits, pp.fit_many(trend, UNEQUAL, "mle", num_samples=5))


@pytest.mark.slow
def test_a_population_of_unequal_channels(monkeypatch):
    spikes = pp.Events.from_trains([each.times for each in UNEQUAL], (0, 100)).bin(0.02)
    model = pp.GLM(pp.bases.Boxcar([0, 0.04, 0.1]))
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    threaded = pp.fit(model, spikes, "mle", num_samples=5)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0})
    assert_same_draws([threaded], [pp.fit(model, spikes, "mle", num_samples=5)])


def test_a_model_function_is_run_by_one_thread_at_a_time():
    inside, overlaps = [], []

    def watched(events):
        inside.append(1)
        threading.Event().wait(0.002)  # time for another thread to come in
        overlaps.append(len(inside) > 1)
        rate = numpyro.sample("rate", dist.Exponential())
        numpyro.sample("events", pp.distributions.PoissonProcess(rate), obs=events)
        inside.pop()

    def work(seed):
        fit = pp.Fit.from_params(watched, UNEQUAL[0], {"rate": 5})
        return fit.simulate(3, seed)[-1].times.tolist(), pp.Fit.from_prior(watched, fit.data, seed=seed).params

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(4))) == list(map(work, range(4)))
    assert overlaps and not any(overlaps)


def test_sampling_on_threads_leaves_the_process_as_it_was():
    def state():
        return blas_threads(), list(warnings.filters), pp.limits(), dist.Distribution._validate_args

    options = {"num_chains": 2, "num_samples": 300, "num_warmup": 100}
    serial = pp.fit_many(pp.Poisson(), UNEQUAL, "mcmc", **options)
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = state()
        assert_same_draws(pp.fit_many(pp.Poisson(), UNEQUAL * 2, "mcmc", executor=pool, **options), serial * 2)
        assert_same_draws(pool.map(lambda data: pp.fit(pp.Poisson(), data, "mcmc", **options), UNEQUAL), serial)
        assert state() == before


def test_the_blas_limit_lasts_until_its_last_holder_leaves():
    with one_blas_thread():  # which loads SciPy's
        pass
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads()
        first = one_blas_thread()
        second = one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert set(blas_threads()) == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before


def test_one_thread_ignores_only_its_own_warnings():
    with warnings.catch_warnings(record=True) as seen, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        with ignoring_warnings():
            warnings.warn("here", stacklevel=1)
            pool.submit(warnings.warn, "there").result()
        assert warnings.filters == before
    assert [str(each.message) for each in seen] == ["there"]


def test_filters_that_overlapping_tasks_leave_behind_are_undone():
    both_in, first_out = threading.Barrier(2, timeout=30), threading.Event()

    def careless(k):
        if k == 1:
            both_in.wait()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            both_in.wait()
            both_in.wait() if k == 0 else first_out.wait(30)
        first_out.set()

    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        run_each(careless, range(2), pool, "")
    assert warnings.filters == before


@pytest.mark.slow
def test_a_dask_worker_of_several_threads(tmp_path):
    from distributed import Client, LocalCluster

    def own(events):
        rate = numpyro.sample("rate", dist.LogNormal(2, 2))
        numpyro.sample("events", pp.distributions.PoissonProcess(rate), obs=events)

    settings = {"n_workers": 1, "threads_per_worker": 3, "host": "127.0.0.1", "dashboard_address": None}
    usual = pp.limits()
    with LocalCluster(**settings, silence_logs=50, local_directory=tmp_path) as cluster, Client(cluster) as client:
        client.run(lambda: sys.setswitchinterval(1e-5))
        fits = pp.fit_many(own, UNEQUAL, "mle", executor=client, num_samples=5)
        try:
            pp.limits(channels=7)
            assert run_each(lambda _: pp.limits().channels, range(2), client, "") == [7, 7]
        finally:
            pp.limits(channels=usual.channels)
        assert list(client.run(lambda: pp.limits()).values()) == [usual]
    assert_same_draws(fits, pp.fit_many(own, UNEQUAL, "mle", num_samples=5))


def test_threads_share_no_prepared_polygon():
    """GEOS can crash the process if they do."""
    outline = shapely.Point(0, 0).buffer(1, quad_segs=200)
    region = pp.Pattern([[0, 0]], outline)._region
    together = threading.Barrier(2)

    def used(_):
        together.wait()
        areas, _, _ = region.clip([np.linspace(-1, 1, 60)] * 2)
        assert areas.sum() == pytest.approx(outline.area)
        return region.geometry

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(used, range(2))
    assert first is not second and first.equals(outline) and not shapely.is_prepared(outline)
