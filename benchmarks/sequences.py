"""EasyTPP's sequences, scored as its benchmark scores them."""

from typing import Any

import numpy as np
import pandas as pd

import ppmodels as pp

from harness import SHARED, Unavailable


def splits(name: str) -> dict[str, list[Any]]:
    """Each sequence runs from its first event, which is history, to its last."""
    path = SHARED / "sequences" / f"{name}.csv.gz"
    if not path.exists():
        raise Unavailable(f"{path.name} is not in ../shared")
    table = pd.read_csv(path)
    names = sorted(table["type"].unique())
    found: dict[str, list[Any]] = {}
    for (split, _), rows in table.groupby(["split", "sequence"]):
        times = rows["time"].to_numpy() - rows["time"].iloc[0]
        whole = pp.Events(times, (0, times[-1]), channels=rows["type"].to_numpy(), channel_names=names)
        found.setdefault(split, []).append(whole.between(1e-9, times[-1], history=True))
    return found


def score(fit: pp.Fit, records: list[Any]) -> float:
    """The log-likelihood for each event."""
    return fit.model.log_likelihood(records, fit.params) / np.sum(list(map(len, records)))
