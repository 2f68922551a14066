"""Taxi trips and Taobao's clicks, as EasyTPP has them: how well does a default semi-Markov model predict each event?

The data were prepared by Xue and others. The answers are the scores of a hand-tuned regression of the same kind.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import ppmodels as pp

SEQUENCES = Path(__file__).resolve().parents[2] / "shared" / "sequences"

_, axes = plt.subplots(2, figsize=(8, 6), layout="constrained")
for ax, (name, answer) in zip(axes, {"taxi": 0.524, "taobao": 0.700}.items(), strict=True):
    table = pd.read_csv(SEQUENCES / f"{name}.csv.gz")
    types = sorted(table["type"].unique())
    splits: dict[str, list[pp.Events]] = {"train": [], "dev": [], "test": []}
    for (split, _), rows in table.groupby(["split", "sequence"]):
        times = rows["time"].to_numpy() - rows["time"].iloc[0]
        whole = pp.Events(times, (0, times[-1]), channels=rows["type"].to_numpy(), channel_names=types)
        splits[split].append(whole.after_first_event())

    fit = pp.fit(pp.SemiMarkov(), splits["train"])
    score = fit.model.log_likelihood(splits["test"], fit.params) / sum(map(len, splits["test"]))
    print(name, *str(fit).splitlines()[1:3], f"{score:.3f} for each test event", sep="\n")
    pp.diagnostics.time_rescaling(pp.Fit.from_params(fit.model, splits["test"], fit.params)).plot(ax)
    assert score >= answer
plt.savefig("sequences_long.png")
