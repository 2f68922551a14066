"""Bicycle accidents in Montreal in 2016, recorded by the day and mostly at junctions: where, and on which weekdays?

The data are Montreal's open data, as J. Gelb prepared them.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import ppmodels as pp
from ppmodels.terms import Field, Linear, Smooth

CASEBOOK = Path(__file__).resolve().parents[2] / "shared" / "casebook"

table = pd.read_csv(CASEBOOK / "mtl_streets.csv")
lines = shapely.from_wkt(table["wkt"])
streets = pp.LinearNetwork.from_lines(lines, join_crossings=False)
places = pp.read_pattern(CASEBOOK / "mtl_accidents.csv", window=streets, snap=1)
arteries = shapely.multilinestrings(lines[table["class"] == "Artere"]).buffer(0.01, quad_segs=1)
shapely.prepare(arteries)

terms = {"artery": Linear(lambda x, y: shapely.contains_xy(arteries, x, y) * 1.0), "map": Field(over=["x", "y"])}
where = pp.fit(pp.Additive(terms), places)
print(where)

days = pp.read_events(CASEBOOK / "mtl_accidents.csv", window=("2016-01-01", "2017-01-01"), time="date")
when = pp.fit(pp.Additive({"week": Smooth("t", period="7D"), "season": Smooth("t")}), days)
print(when)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
where.plot(left)
when.effect("week").plot(right)
plt.savefig("montreal.png")

for fit in where, when:
    count = fit.expected_count()
    print(count)
    assert count.lower < 347 < count.upper < 1.2 * 347

# Each weekday's share of the accidents lies within two of its standard errors of the fitted share.
seen = np.bincount(np.floor(days.times).astype(int) % 7)
fitted = when.intensity(np.arange(364 * 8) / 8 + 1 / 16).mean.reshape(52, 7, 8).mean(axis=2).sum(axis=0)
print(seen, fitted.round())
assert (np.abs(seen - fitted) < 2 * np.sqrt(fitted)).all()
