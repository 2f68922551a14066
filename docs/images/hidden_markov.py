"""The picture on the page of hidden Markov models."""

from pathlib import Path

import matplotlib.pyplot as plt

import ppmodels as pp

truth = {"rates": [[1.0, 0.5], [6.0, 9.0]], "switching_rates": [[0, 0.2], [0.4, 0]]}
states = pp.fit(pp.HiddenMarkov(2), pp.HiddenMarkov(2).simulate(truth, (0, 80))).states()
changes = pp.fit(pp.HiddenMarkov(2, change_points=True), pp.datasets.coal()).change_points()

figure, axes = plt.subplot_mosaic("AAC;BBC", figsize=(11, 3.6), layout="constrained")
states.plot((axes["A"], axes["B"]))
changes.plot(axes["C"]).set_title("Explosions in coal mines", fontsize="medium")
figure.savefig(Path(__file__).with_name("hidden-markov.png"), dpi=100)
