"""How often ``pp.compare`` finds the model that made the data."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import ppmodels as pp

from harness import target


def confusion(
    makers: dict[str, Callable[[int], Any]],
    fitters: dict[str, Callable[[Any], pp.Fit]],
    n_blocks: int,
    runs: int = 20,
) -> None:
    warnings.simplefilter("ignore")
    wins = pd.DataFrame(0, list(makers), list(fitters))
    for truth, make in makers.items():
        tables = []
        for seed in range(runs):
            data = make(seed)
            tables.append(pp.compare({name: fit(data) for name, fit in fitters.items()}, n_blocks=n_blocks, seed=seed))
            wins.loc[truth, tables[-1].index[0]] += 1
        close = [each.loc[truth, "elpd_diff"] <= 2 * each.loc[truth, "dse"] for each in tables]
        target(f"{truth} is best or within two standard errors", float(np.mean(close)), low=0.9)
        if truth != "poisson":
            beaten = [each.loc["poisson", "elpd_diff"] > 2 * each.loc["poisson", "dse"] for each in tables]
            target("  and Poisson is over two behind", float(np.mean(beaten)), low=0.9)
    print(f"  Wins, by the generating model:\n{wins}")
