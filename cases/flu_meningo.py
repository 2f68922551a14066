"""Weekly meningococcal cases in Germany: a seasonal baseline, plus a share of last week's count.

The data are from the Robert Koch-Institut, by way of Paul, Held and Toschke (2008). Their model is negative binomial,
with a log-linear baseline. This is its Poisson part, with a linear one, and the answer is maximum likelihood by SciPy.
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import ppmodels as pp

CASEBOOK = Path(__file__).resolve().parents[2] / "shared" / "casebook"

weekly = pp.Counts(pd.read_csv(CASEBOOK / "flu_meningo.csv")["meningococcus"], 1)
# Under the identity link a covariate adds to the rate, so it must not be negative.
season = {"sin": lambda t: 1 + np.sin(2 * np.pi * t / 52), "cos": lambda t: 1 + np.cos(2 * np.pi * t / 52)}
last_week = pp.bases.Boxcar([0, 1.5])

fit = pp.fit(pp.GLM(last_week, link="identity", covariates=season), weekly)
print(fit)
fit.plot()
plt.savefig("flu_meningo.png")

# The maximum is at 0.213, with a standard error of 0.044.
printed = float(re.search(r"branching ratio (\S+)", str(fit))[1])
assert abs(printed - 0.213) < 0.01
assert abs(pp.diagnostics.network(fit).spectral_radius.mean - 0.213) < 0.01
