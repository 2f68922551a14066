"""Jobs past each stated limit, under a 2 GB cap on memory. It prints each one's error and seconds, as JSON."""

import gzip
import json
import resource
import tempfile
import time
from pathlib import Path


def jobs(folder):
    import numpy as np

    import ppmodels as pp

    spikes, cells, coal = pp.datasets.grasshopper(), pp.datasets.cells(), pp.datasets.coal()
    flat = pp.fit(pp.Poisson(), coal)
    lags = pp.bases.Boxcar([0, 0.1])
    (folder / "packed.gz").write_bytes(gzip.compress(b"time\n") + gzip.compress(b"1.5\n" * 2**22) * 300)

    def units(n):
        return pp.Events(np.linspace(0.1, 9.9, 2 * n), (0, 10), channels=np.arange(2 * n) % n)

    coupled = pp.Additive({"past": pp.terms.History(lags, "all", by="channel")})
    return {
        "binning": ("bins", lambda: spikes.bin(1e-9)),
        "state space": ("bins", lambda: pp.fit(pp.PoissonLDS(2, bin_width=1e-9), spikes)),
        "field": ("weights", lambda: pp.fit(pp.LGCP((10_000, 10_000)), cells)),
        "field by one number": ("weights", lambda: pp.fit(pp.LGCP(10_000), cells)),
        "grid": ("cells", lambda: pp.fit(pp.LGCP(4, n_cells=50_000), cells)),
        "counts on a grid": ("cells", lambda: cells.bin(50_000)),
        "labels": ("channels", lambda: units(100_000)),
        "dense basis": ("parameters", lambda: pp.fit(pp.Poisson(pp.bases.BSpline(100_000)), coal)),
        "smooth": ("splines", lambda: pp.fit(pp.Additive({"s": pp.terms.Smooth("t", n_basis=50_000)}), coal)),
        "Hawkes network": ("links", lambda: pp.fit(pp.Hawkes(), units(3000))),
        "coupled GLM": ("links", lambda: pp.fit(pp.GLM(lags), units(3000))),
        "coupled terms": ("links", lambda: pp.fit(coupled, units(3000))),
        "forecast": ("events", lambda: flat.forecast(1e9)),
        "simulation": ("cap of 20,000,000", lambda: pp.Poisson().simulate({"rate": 1e10}, (0, 1))),
        "packed file": ("unpack it first", lambda: pp.read_events(folder / "packed.gz", window=(0, 2))),
    }


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, (limit, job) in jobs(Path(folder)).items():
            start, message = time.perf_counter(), "none"
            try:
                job()
            except (ValueError, MemoryError) as error:
                message = str(error)
            found[name] = {"limit": limit, "error": message, "seconds": time.perf_counter() - start}
    print(json.dumps(found))
