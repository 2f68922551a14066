"""Meningococcal cases in Germany, at the centres of their postcodes: how far does an infection spread?

The data are from Meyer, Elias and Höhle (2012), and the answers from their model of cases that were moved apart.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import ppmodels as pp
from ppmodels.terms import Linear, Offset

CASEBOOK = Path(__file__).resolve().parents[2] / "shared" / "casebook"

germany = shapely.from_wkt(pd.read_csv(CASEBOOK / "imd_region.csv")["wkt"][0])
# A postcode covers some 40 square km.
cases = pp.read_events(CASEBOOK / "imd_cases.csv", window=(0, 2557), region=germany, accuracy=5)

districts = pd.read_csv(CASEBOOK / "imd_districts.csv")
west, south, east, north = germany.bounds
x, y = np.arange(west - 2, east + 6, 4), np.arange(south - 2, north + 6, 4)
pixels = shapely.points(*np.meshgrid(x, y, indexing="ij"))
district = shapely.STRtree(shapely.from_wkt(districts["wkt"])).nearest(pixels.ravel()).reshape(pixels.shape)
people = pp.Raster(np.log(districts["popdensity"].to_numpy())[district], x, y)

endemic = {
    "people": Offset(people),
    "trend": Linear(lambda t: t / 365),
    "sine": Linear(lambda t: np.sin(2 * np.pi * t / 365)),
    "cosine": Linear(lambda t: np.cos(2 * np.pi * t / 365)),
}
fit = pp.fit(pp.Hawkes(space="gaussian", baseline=pp.Additive(endemic), priors={"decay": 1 / 15}), cases)
print(fit)
fit.decluster().plot()
plt.savefig("imd.png")

summary = fit.summary()
assert 13.6 < summary.loc["scale", "mean"] < 18.7
assert abs(summary.loc["trend", "mean"] + 0.0444) < 0.020
