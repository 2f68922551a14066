"""Many fits, and executors."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import ppmodels as pp
from ppmodels import diagnostics as dx

pytestmark = pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
DATA = [pp.Poisson().simulate({"rate": 3}, (0, 20), seed) for seed in range(12)]


def same(fits, others):
    return all(
        np.array_equal(one.draws[k], other.draws[k]) for one, other in zip(fits, others, strict=True) for k in one.draws
    )


def jobs(executor):
    """One of each kind of work that takes an executor."""
    fit = pp.fit(pp.Poisson(), DATA[0], num_samples=4)  # too few draws to reweight, so every block is refitted
    return [
        pp.compare({"only": fit}, n_blocks=4, executor=executor).attrs["pointwise"]["only"],
        pp.compare({"only": fit}, n_blocks=4, scheme="leave-future-out", executor=executor).attrs["pointwise"]["only"],
        dx.bootstrap(fit, n_sim=19, executor=executor).simulated.tolist(),
        dx.envelope(
            fit, lambda events: np.histogram(events.times, 4, (0, 20))[0], n_sim=39, executor=executor
        ).upper.tolist(),
        dx.simulation_based_calibration(pp.Poisson(), DATA[0], n_sim=3, executor=executor).ranks.to_numpy().tolist(),
    ]


def test_one_failure_does_not_lose_the_others():
    with pytest.warns(UserWarning, match="1 of 3 fits failed. The first is 'bad': Data must be"):
        fits = pp.fit_many(pp.Poisson(), {"one": DATA[0], "bad": [1.0], "trials": DATA[:2]}, seed=3)
    assert isinstance(fits["bad"].error, ValueError) and not fits["bad"] and len(fits["trials"].data) == 2
    assert same([fits["one"]], [pp.fit(pp.Poisson(), DATA[0], seed=3)])


def test_threads_give_the_local_results():
    with ThreadPoolExecutor(2) as pool:
        assert same(pp.fit_many(pp.Poisson(), DATA, executor=pool), pp.fit_many(pp.Poisson(), DATA))
        assert jobs(pool) == jobs(None)


def test_a_process_pool_and_bad_executors():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert same(pp.fit_many(pp.Poisson(), DATA, executor=pool), pp.fit_many(pp.Poisson(), DATA))
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool, pytest.raises(ValueError, match="spawn"):
        pp.fit_many(pp.Poisson(), DATA, executor=pool)
    with pytest.raises(ValueError, match="Dask Client"):
        pp.fit_many(pp.Poisson(), DATA, executor=2)


@pytest.mark.slow
def test_dask_gives_the_local_results_though_a_worker_is_killed(tmp_path):
    from distributed import Client, LocalCluster

    here, marker = os.getpid(), tmp_path / "killed"

    def fatal(t):
        """Kills the first worker to reach the sixth data set."""
        if os.getpid() != here and DATA[5].times[0] in t and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return np.sin(t)

    def compiled():
        from ppmodels.inference.core._compilation import _library_compiler

        return sum(_library_compiler(is_small)._cache_size() for is_small in (True, False))

    model = pp.Poisson(covariates={"wave": fatal})
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with LocalCluster(**settings, local_directory=tmp_path) as cluster, Client(cluster) as client:
        assert same(pp.fit_many(model, DATA, executor=client), pp.fit_many(model, DATA)) and marker.exists()
        before = max(client.run(compiled).values())
        pp.fit_many(model, DATA, executor=client)
        assert max(client.run(compiled).values()) == before > 0
        assert jobs(client) == jobs(None)
