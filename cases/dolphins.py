"""Groups of dolphins seen from a ship in the Gulf of Mexico, on line transects whose strips overlap.

The data are from NOAA's Southeast Fisheries Science Center (1996). The answers are maximum likelihood for the
half-normal key on the recorded distances, with the density taken to be even.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import ppmodels as pp
from ppmodels.terms import Detection

CASEBOOK = Path(__file__).resolve().parents[2] / "shared" / "casebook"
HALF_WIDTH = 8.0

segments = pd.read_csv(CASEBOOK / "dolphin_segments.csv", index_col="seg")
sightings = pd.read_csv(CASEBOOK / "dolphin_sightings.csv")
gulf = shapely.from_wkt(pd.read_csv(CASEBOOK / "dolphin_region.csv").wkt[0])

lines = shapely.linestrings(segments[["x0", "y0", "x1", "y1"]].to_numpy().reshape(-1, 2, 2))
strips = shapely.union_all(shapely.buffer(lines, HALF_WIDTH, cap_style="flat"))

# A sighting is logged at the ship. Its side was not recorded, so each is put to port.
own = segments.loc[sightings.seg]
heading = np.arctan2(own.y1 - own.y0, own.x1 - own.x0).to_numpy()
port = np.column_stack([-np.sin(heading), np.cos(heading)])
groups = pp.Pattern(sightings[["x", "y"]].to_numpy() + port * sightings[["distance"]].to_numpy(), strips)

fit = pp.fit(pp.Additive({"seen": Detection(lines)}), groups)
abundance = fit.abundance(gulf)
print(fit, abundance, sep="\n")
_, (left, right) = plt.subplots(1, 2, figsize=(12, 4), width_ratios=[2, 1], layout="constrained")
groups.plot(ax=left)
left.plot(*gulf.exterior.xy, color="grey", linewidth=1)
left.autoscale()
left.set(xlabel="km", ylabel="km")
fit.effect("seen").plot(ax=right)
right.set(xlabel="distance (km)")
plt.savefig("dolphins.png")

# The answers know which pass saw each group, and a pattern does not. So they agree only within the noise of 47 groups.
for draws, answer in [(fit.draws["seen_scale"], 5.323), (abundance.draws, 241.4)]:
    assert np.quantile(draws, 0.25) < answer < np.quantile(draws, 0.75)
