"""Thirty neurons of a mouse's olfactory bulb, in 45 trials with one odour: do they pass through states together?

The data are from Wilson, Serrano, Koulakov and Rinberg (2017). There is no published answer, so the states must
predict trials that were left out better than constant rates do.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import ppmodels as pp

CASEBOOK = Path(__file__).resolve().parents[2] / "shared" / "casebook"

spikes = pd.read_csv(CASEBOOK / "olfaction_spikes.csv")
trials = [
    pp.Events(rows["ms"] / 1000, (0, 0.5), channels=rows["neuron"], channel_names=range(30)).bin(0.01)
    for _, rows in spikes.groupby("trial")
]
fitted, left_out = trials[:40], trials[40:]

fit = pp.fit(pp.HiddenMarkov(3, initial="learn"), fitted)
print(*str(fit).splitlines()[:4], sep="\n")
fit.states()[0].plot()
plt.savefig("olfaction.png")

score = pp.diagnostics.predictive_log_likelihood(pp.Fit.from_params(fit.model, fitted, fit.params), left_out)
print(score)
assert score.bits_per_spike > 0
