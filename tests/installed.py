"""A use of every dependency, for an installed copy. ``installs.sh`` runs it in a folder that it may write in."""

import io
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
import pandas as pd
import shapely

import ppmodels as pp

warnings.simplefilter("error", pp.ConvergenceWarning)
assert "/site-packages/" in pp.diagnostics.__file__
coal = pp.datasets.coal()

# ArviZ, xarray and the NetCDF engine.
sampled = pp.fit(pp.Poisson(), coal, "mcmc", num_chains=2)
assert abs(sampled.params["rate"] - len(coal) / coal.duration) < 0.05
assert "events" in sampled.to_arviz(n_sim=2).log_likelihood and len(pp.compare({"only": sampled})) == 1
sampled.save("sampled.nc")
assert np.array_equal(pp.load("sampled.nc").draws["rate"], sampled.draws["rate"])

# Matplotlib, Numba, and threadpoolctl, which must find the BLAS of both NumPy and SciPy.
np.ravel(sampled.plot())[0].figure.savefig(io.BytesIO())
assert pp.distances.distance(coal, [], "victor_purpura", tau=1) == 191
with ThreadPoolExecutor(2) as pool:
    import threadpoolctl

    assert all(pp.fit_many(pp.Poisson(), [coal, coal], "mle", executor=pool))
    assert any(each["user_api"] == "blas" for each in threadpoolctl.threadpool_info())

# shapely and pyproj.
degrees = np.random.default_rng(0).uniform([10, 40], [11, 41], (50, 2))
pattern = pp.Pattern(degrees, shapely.box(10, 40, 11, 41) | shapely.box(11, 40, 12, 40.5)).projected()
assert abs(pattern.area / 14_135 - 1) < 0.01 and np.isfinite(pp.summaries.k_function(pattern, [5, 10]).values).all()
assert abs(pp.fit(pp.Poisson(), pattern, "mle").params["rate"] * pattern.area - 50) < 0.1

# dynamax.
state = {"transition": 0.8, "loadings": [[0.8], [-0.5]], "bias": 1.0}
known = pp.Fit.from_params(pp.PoissonLDS(1), pp.PoissonLDS(1).simulate(state, (0, 40)), state)
assert np.corrcoef(known.filter(method="moments").mean.T, known.filter().mean.T)[0, 1] > 0.8

# pandas, openpyxl and the extras.
table = pd.DataFrame({"time": ["2020-01-02 03:00", "2020-01-03 04:00"], "kind": ["a", "b"]})
table.to_excel("table.xlsx", index=False)
table.to_parquet("table.parquet")
table.to_csv("table.csv", index=False, encoding="utf-16")
for name in ("table.xlsx", "table.parquet", "table.csv"):
    events = pp.read_events(name, window=("2020-01-01", "2020-02-01"), channel="kind", timezone="Europe/Rome", unit="h")
    assert events.times.tolist() == [27, 52]
if find_spec("distributed"):
    from distributed import Client

    with Client(processes=False, n_workers=1, dashboard_address=None, host="127.0.0.1", protocol="tcp") as client:
        assert all(pp.fit_many(pp.Poisson(offset=lambda t: 0 * t), [coal], "mle", executor=client))
