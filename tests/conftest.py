import gc
import json
import os
from pathlib import Path

import jax
import pandas as pd
import pytest
import shapely
from hypothesis import HealthCheck, settings

import ppmodels as pp
from ppmodels._core.kept_code import CACHE_WARNINGS, keeping_code
from ppmodels._core.threads import ignoring_warnings

# Tracing makes millions of objects that JAX keeps, and each full collection would walk them all.
gc.set_threshold(20_000, 20, 20)
# Writing a Python traceback into every operation is a good part of lowering a small program.
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """Data that may not be redistributed, in a folder beside the checkout."""
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the data sets in ../shared, which cannot be bundled")
    return folder


@pytest.fixture(scope="session")
def reference(shared):
    return lambda name: json.loads((shared / "reference" / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def quakes():
    return pp.datasets.ridgecrest()


@pytest.fixture(scope="session")
def coal():
    return pp.datasets.coal()


@pytest.fixture(scope="session")
def bei(shared):
    """The trees, and their covariates."""
    covariates = {}
    for name in ("elev", "grad"):
        table = pd.read_csv(shared / "data" / f"bei_{name}.csv").pivot(index="x", columns="y", values="value")
        covariates[name] = pp.Raster(table.to_numpy(), table.index, table.columns)
    return pp.read_pattern(shared / "data" / "bei.csv", window=((0, 1000), (0, 500))), covariates


@pytest.fixture(scope="session")
def chorley(shared):
    outline = shapely.Polygon(pd.read_csv(shared / "data" / "chorley_window.csv")[["x", "y"]].to_numpy())
    return pp.read_pattern(shared / "data" / "chorley.csv", window=outline, type="mark")


@pytest.fixture(scope="session")
def linear_track(shared):
    """The spikes during the run, and the position at 10 Hz."""
    spikes = pp.read_events(shared / "data" / "linear_track_spikes.csv", window=(4396, 6366), channel="unit")
    track = pd.read_csv(shared / "data" / "linear_track_position.csv")
    return spikes.between(4433, 5372), pp.Signal(track["time"][::6], track[["x", "y"]][::6])


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one with each XLA compilation."""
    seen = []

    def listener(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)


@pytest.fixture(autouse=True)
def quick_compiler(request):
    """The tests' own JAX code is compiled and kept as the library's is, but for where that difference is tested."""
    if request.path.name == "test_kept_code.py":
        yield
        return
    with keeping_code, ignoring_warnings(CACHE_WARNINGS):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import sys

    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(autouse=True, scope="module")
def bounded_compiled_code():
    """Each compiled function maps some memory, and Linux aborts a process at 65,530 mappings."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
