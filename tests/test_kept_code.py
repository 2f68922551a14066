"""Compiled code on disk."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import ppmodels as pp
from ppmodels._core import compiler_effort, disk
from ppmodels._core.precision import in_float64


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PPMODELS_CACHE_DIR", str(tmp_path / "kept"))
    return tmp_path / "kept"


@pytest.fixture
def writes(monkeypatch):
    """A list that grows with each program that had to be compiled."""
    seen = []
    write = disk.write
    monkeypatch.setattr(disk, "write", lambda *args: (seen.append(args), write(*args)))
    return seen


def scaled(factor):
    """By a function that JAX has not met, as in a new process."""
    return float(jax.jit(lambda x: factor * x)(np.float64(2)))


def test_code_is_found_again_and_never_for_a_changed_function(folder, writes):
    assert [in_float64(scaled)(factor) for factor in (3.0, 3.0, 4.0, 3.0)] == [6, 6, 8, 6]
    assert len(writes) == len(list(folder.iterdir())) == 2


def test_a_users_own_code_and_settings_are_left_alone(folder):
    settings = dict(jax.config.values)
    in_float64(scaled)(3.0)
    assert scaled(5.0) == 10 and len(list(folder.iterdir())) == 1
    assert dict(jax.config.values) == settings


def test_only_our_small_programs_are_compiled_with_less_effort(monkeypatch):
    lightened = []
    lighten = compiler_effort.lighten
    monkeypatch.setattr(compiler_effort, "lighten", lambda *args: lightened.append(lighten(*args)) or lightened[-1])

    def total(size):
        return float(jax.jit(lambda x: x.sum())(np.ones(size)))

    assert [in_float64(total)(10), in_float64(total)(200_000), total(11)] == [10, 200_000, 11]
    assert lightened == [True, False]


def test_an_option_that_the_compiler_does_not_know_is_dropped(folder, monkeypatch):
    monkeypatch.setattr(compiler_effort, "_OPTION", "xla_no_such_option")
    assert in_float64(scaled)(3.0) == 6 and scaled(4.0) == 8


def test_a_damaged_entry_is_compiled_again(folder, writes):
    in_float64(scaled)(3.0)
    [entry] = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-5])
    assert in_float64(scaled)(3.0) == in_float64(scaled)(3.0) == 6 and len(writes) == 2


def test_code_that_calls_back_is_not_kept(folder):
    def through_python(factor):
        shape = jax.ShapeDtypeStruct((), np.int32)
        return int(jax.jit(lambda n: jax.pure_callback(lambda n: np.int32(factor * int(n)), shape, n))(np.int32(2)))

    assert [in_float64(through_python)(factor) for factor in (3, 4)] == [6, 8] and not folder.exists()


@pytest.mark.parametrize("chosen", ["", "file/kept"])
def test_it_may_be_off_or_have_nowhere_to_write(chosen, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    monkeypatch.setenv("PPMODELS_CACHE_DIR", chosen)
    assert in_float64(scaled)(3.0) == 6 and os.listdir() == ["file"]


def test_a_folder_that_others_can_write_to_is_not_used(folder):
    disk.write(folder, "a1", b"code")
    assert disk.read(folder, "a1") == b"code"
    folder.chmod(0o777)
    disk.write(folder, "b1", b"code")
    assert disk.read(folder, "a1") is None and len(list(folder.iterdir())) == 1


def test_a_reader_never_sees_a_part_of_an_entry(folder):
    contents = [np.random.default_rng(seed).bytes(200_000) for seed in range(4)]

    def write_and_read(content):
        disk.write(folder, "a1", content)
        return disk.read(folder, "a1")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, contents * 10)) <= set(contents)


def test_the_entries_used_last_are_the_ones_kept(folder):
    for age, key in enumerate(["a1", "b1", "c1"]):
        disk.write(folder, key, b"code")
        os.utime(next(folder.glob(f"{key}*")), (age, age))
    disk.read(folder, "a1")
    (folder / "notes.txt").write_text("someone else's")
    disk.remove_oldest(folder, 2 * next(folder.glob("a1*")).stat().st_size)
    assert sorted(path.stem for path in folder.iterdir()) == ["a1", "c1", "notes"]


@pytest.mark.slow
def test_a_fit_from_kept_code_is_the_same(folder, writes, coal):
    fits = []
    counts = []
    for _ in range(2):
        jax.clear_caches()
        fits.append(pp.fit(pp.Poisson(), coal))
        counts.append(len(writes))
    assert 0 < counts[0] == counts[1]
    assert np.array_equal(fits[0].draws["rate"], fits[1].draws["rate"])


@pytest.mark.slow
def test_later_processes_compile_nothing_however_they_order_their_sets(folder):
    program = "import ppmodels as pp; pp.fit(pp.Hawkes(), pp.datasets.ridgecrest())"
    entries = []
    for seed in "123":
        subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | {"PYTHONHASHSEED": seed})
        entries.append(set(folder.iterdir()))
    assert entries[0] and entries[0] == entries[-1]
