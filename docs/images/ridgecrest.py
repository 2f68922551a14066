"""Draws the README's picture."""

from pathlib import Path

import matplotlib.pyplot as plt

import ppmodels as pp

quakes = pp.datasets.ridgecrest()
fits = {type(model).__name__: pp.fit(model, quakes) for model in (pp.Poisson(), pp.Hawkes(), pp.ETAS())}
figure, axes = plt.subplots(1, 3, figsize=(13, 2.9), width_ratios=[1.5, 1, 1], layout="constrained")
fits["ETAS"].plot(axes[0]).set(yscale="log", ylim=(20, 3000), xlabel="days", title="ETAS on the Ridgecrest earthquakes")
pp.diagnostics.time_rescaling(fits["ETAS"]).plot(axes[1]).set_ylabel("excess")
pp.diagnostics.plot_comparison(pp.compare(fits, n_blocks=40), axes[2]).set_xlabel("held-out score less the best")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100, metadata={"Software": None})
