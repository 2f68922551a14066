"""Records of the solitary tinamou from eBird and GBIF, many of them repeat visits to a site: where does it live?

PointedSDMs finds a field with a standard deviation of 1.9 to 3.6 and a range of some 400 km, under tight priors.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import shapely

import ppmodels as pp

CASEBOOK = Path(__file__).resolve().parents[2] / "shared" / "casebook"

region = shapely.from_wkt(pd.read_csv(CASEBOOK / "tinamou_region.csv")["wkt"][0])
table = pd.read_csv(CASEBOOK / "tinamou.csv")
records = pp.Pattern.from_frame(table[table["source"] != "Parks"], window=region, project=True)
with pytest.raises(ValueError, match="repeat visits"):
    pp.fit(pp.LGCP(), records)

# One record for each site, which is taken to be as large as a pixel of the covariates that come with these data.
fit = pp.fit(pp.LGCP(), records.distinct(apart=25))
print(fit)
fit.plot()
plt.savefig("tinamou.png")

summary = fit.summary()
assert 1.9 < summary.loc["field_sd", "mean"] < 3.6
# The range of a Matérn field, where its correlation is down to a tenth, is about twice its length scale.
assert 200 < 2 * summary.loc["length_scale", "mean"] < 800
