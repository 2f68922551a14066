"""Cases of primary biliary cirrhosis in the north-east of England, and controls from the population at risk.

The data are from Prince and others (2001). A kernel estimate has the highest risk at Newcastle. Given the places,
the odds of a case are the relative risk up to a constant, so the population needs no model.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import ppmodels as pp
from ppmodels.terms import Field

CASEBOOK = Path(__file__).resolve().parents[2] / "shared" / "casebook"
NEWCASTLE = (425, 564)  # in kilometres on the national grid

window = shapely.Polygon(pd.read_csv(CASEBOOK / "pbc_window.csv").to_numpy())
people = pp.read_pattern(CASEBOOK / "pbc.csv", window=window, type="type")

fit = pp.fit(pp.Marked(None, "type", {"risk": Field()}), people)
print(fit)
chance = fit.mark_mean()
chance.plot()
plt.savefig("pbc.png")

peak = chance.at[np.argmax(chance.mean)]
print(f"The chance of being a case is highest at {peak.round(1)}.")
assert np.hypot(*(peak - NEWCASTLE)) < 8
assert chance.lower[np.argmax(chance.mean)] > np.mean(people.types == "case")
