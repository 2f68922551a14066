"""Compiled code on disk."""

import os
import subprocess
import sys

import jax
import numba
import numpy as np
import pytest

import ppmodels as pp
from ppmodels._core.kept_code import remove_oldest
from ppmodels._core.precision import in_float64
from ppmodels._core.unstable import keep_on_disk

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PPMODELS_CACHE_DIR", str(tmp_path / "kept"))
    return tmp_path / "kept"


@pytest.fixture
def hits():
    """A list that grows with each program that JAX finds on disk."""
    seen = []

    def listener(event, **_):
        if event.endswith("cache_hits"):
            seen.append(event)

    jax.monitoring.register_event_listener(listener)
    yield seen
    jax.monitoring.unregister_event_listener(listener)


def entries(folder):
    return set(folder.glob("*/*-cache"))


def scaled(factor):
    """By a function that JAX has not met, as in a new process."""
    return float(jax.jit(lambda x: factor * x)(np.float64(2)))


def test_code_is_found_again_and_never_for_a_changed_function(folder, hits):
    assert [in_float64(scaled)(factor) for factor in (3.0, 3.0, 4.0, 3.0)] == [6, 6, 8, 6]
    assert len(hits) == len(entries(folder)) == 2


def test_a_users_own_code_and_settings_are_left_alone(folder):
    settings = dict(jax.config.values)
    in_float64(scaled)(3.0)
    assert dict(jax.config.values) == settings
    assert scaled(5.0) == 10 and len(entries(folder)) == 1


def test_a_users_own_cache_is_the_one_used(folder, tmp_path):
    program = "import ppmodels as pp; pp.Poisson().log_likelihood(pp.datasets.coal(), {'rate': 1.0})"
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "own"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | own)
    assert entries(tmp_path) and not folder.exists()


def test_a_damaged_entry_is_a_miss(folder, hits):
    in_float64(scaled)(3.0)
    [entry] = entries(folder)
    entry.write_bytes(entry.read_bytes()[:-5])
    assert in_float64(scaled)(3.0) == 6 and not hits


def test_code_that_calls_back_is_not_kept(folder):
    def through_python(factor):
        shape = jax.ShapeDtypeStruct((), np.int32)
        return int(jax.jit(lambda n: jax.pure_callback(lambda n: np.int32(factor * int(n)), shape, n))(np.int32(2)))

    assert [in_float64(through_python)(factor) for factor in (3, 4)] == [6, 8] and not entries(folder)


@pytest.mark.parametrize("chosen", ["", "file/kept"])
def test_it_may_be_off_or_have_nowhere_to_write(chosen, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    monkeypatch.setenv("PPMODELS_CACHE_DIR", chosen)
    assert in_float64(scaled)(3.0) == 6 and os.listdir() == ["file"]


def test_a_folder_that_others_can_write_to_is_not_used(folder, hits):
    in_float64(scaled)(3.0)
    folder.chmod(0o777)
    assert [in_float64(scaled)(factor) for factor in (3.0, 4.0)] == [6, 8]
    assert not hits and len(entries(folder)) == 1


def test_the_entries_used_last_are_the_ones_kept(folder):
    (folder / "cpu-1").mkdir(parents=True)
    for name, written, read in [("a", 1, 9), ("b", 2, 2), ("c", 3, 3)]:
        (folder / "cpu-1" / f"{name}-cache").write_text("code")
        os.utime(folder / "cpu-1" / f"{name}-cache", (read, written))
    (folder / "notes-cache").write_text("someone else's")
    remove_oldest(folder, 8)
    assert sorted(path.name for path in folder.rglob("*-cache")) == ["a-cache", "c-cache", "notes-cache"]


def doubled(x):
    return 2 * x


@pytest.mark.parametrize("fault", [None, "other code", "*.nbc", "*.nbi", "no room"])
def test_numba_compiles_again_unless_its_entry_is_whole_and_of_this_code(fault, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def is_found(stamp):
        dispatcher = numba.njit(doubled)
        keep_on_disk(dispatcher, stamp)
        assert dispatcher(4) == 8
        return bool(dispatcher.stats.cache_hits)

    def full(*paths):
        raise OSError("No space left on device")

    assert not is_found("first")
    for path in tmp_path.rglob(str(fault)):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 255
        path.write_bytes(content if fault == "*.nbc" else content[:40])
    stamp = "second" if fault in ("other code", "no room") else "first"
    if fault == "no room":
        monkeypatch.setattr(os, "replace", full)
    assert is_found(stamp) == (fault is None)
    assert is_found(stamp) == (fault != "no room")


@pytest.mark.slow
def test_a_fit_from_kept_code_is_the_same(folder, hits, coal):
    fits = []
    for _ in range(2):
        jax.clear_caches()
        fits.append(pp.fit(pp.Poisson(), coal))
    assert hits and np.array_equal(fits[0].draws["rate"], fits[1].draws["rate"])


@pytest.mark.slow
def test_later_processes_compile_nothing_however_they_order_their_sets(folder):
    program = "import ppmodels as pp; pp.fit(pp.Hawkes(), pp.datasets.ridgecrest())"
    found = []
    for seed in "123":
        subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | {"PYTHONHASHSEED": seed})
        found.append(entries(folder))
    assert found[0] and found[0] == found[-1]
