"""The picture on the page of networks."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ppmodels as pp

rng = np.random.default_rng(0)
index = np.arange(100).reshape(10, 10)
corners = np.column_stack(np.divmod(index.ravel(), 10)) + rng.uniform(-0.25, 0.25, (100, 2))
pairs = (index[:-1], index[1:]), (index[:, :-1], index[:, 1:])
edges = np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
streets = pp.LinearNetwork(corners, edges[rng.random(len(edges)) > 0.2])
points = pp.LGCP(500).simulate({"intercept": 0.3, "length_scale": 2.0, "field_sd": 1.2}, streets)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
points.plot(axes[0])
pp.diagnostics.envelope(points, "K", n_sim=199).plot(axes[1])
pp.fit(pp.LGCP(), points).plot(ax=axes[2])
figure.savefig(Path(__file__).with_name("networks.png"), dpi=100)
