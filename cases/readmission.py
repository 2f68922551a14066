"""Readmissions of 403 patients after surgery for colorectal cancer: constant rates, and a lognormal frailty.

The data are from González and others (2005). The answers are maximum likelihood, with the frailty integrated out.
"""

import math
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import ppmodels as pp
from ppmodels.terms import Factor, Group

CASEBOOK = Path(__file__).resolve().parents[2] / "shared" / "casebook"

rows = pd.read_csv(CASEBOOK / "readmission.csv")
rows["years"] = rows["t.stop"] / 365.25
patients = pp.Events.from_frame(
    rows, window=(0, "years"), time="years", status="event", replicate="id", attributes=["chemo", "sex", "dukes"]
)

terms = {
    "chemo": Factor("chemo"),
    "sex": Factor("sex", reference="Male"),
    "dukes": Factor("dukes"),
    "patient": Group("id"),
}
fit = pp.fit(pp.Additive(terms), patients)
print(fit)
fit.plot_effects()
plt.savefig("readmission.png")

answers = {"chemo[Treated]": -0.163, "sex[Female]": -0.585, "dukes[C]": 0.431, "dukes[D]": 1.864, "patient_sd": 1.171}
summary = fit.summary()
for name, answer in answers.items():
    # A posterior mean differs from the maximum by the prior and by skew, which are small beside the sd.
    assert abs(summary.loc[name, "mean"] - answer) < summary.loc[name, "sd"] / 2, name
assert abs(fit.diagnostics["marginal_log_likelihood"] + 633.230) < 0.1

# The Charlson index changes between a patient's rows. With no other term, its rates are events over time.
stays = pp.read_events(
    CASEBOOK / "readmission.csv",
    window=("t.start", "t.stop"),
    time="t.stop",
    status="event",
    replicate="id",
    attributes="charlson",
)
index = pp.fit(pp.Additive({"charlson": Factor("charlson")}), stays).summary()
totals = rows.groupby("charlson")[["event", "time"]].sum()
rates = totals["event"] / totals["time"]
assert list(index.index) == ["intercept", "charlson[1-2]", "charlson[3]"]
for level in "1-2", "3":
    mean, sd = index.loc[f"charlson[{level}]", ["mean", "sd"]]
    assert abs(mean - math.log(rates[level] / rates["0"])) < sd / 4, level
