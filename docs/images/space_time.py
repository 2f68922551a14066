"""Draws space-time.png."""

from pathlib import Path

import matplotlib.pyplot as plt

import ppmodels as pp

model = pp.Hawkes(space="gaussian")
truth = {"baseline": 0.15, "branching_ratio": 0.5, "decay": 2.0, "scale": 0.2}
events = model.simulate(truth, (0, 20), region=((0, 10), (0, 8)))
fit = pp.fit(model, events)
figure, axes = plt.subplots(1, 3, figsize=(14, 3.7), layout="constrained")
fit.decluster().plot(axes[0])
pp.diagnostics.envelope(pp.fit(pp.Poisson(), events), n_sim=199).plot(axes[1])
fit.forecast(22, n=2000).rate_map(0.25).plot(axes[2])
figure.savefig(Path(__file__).with_name("space-time.png"), dpi=80)
