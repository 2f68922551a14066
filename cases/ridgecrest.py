"""The week after the 2019 Ridgecrest earthquake, forecast from its first day.

The catalogue (US Geological Survey, ComCat) opens seconds after the main shock, which it does not hold, and for hours
it misses most small shocks. The answer is the number of magnitude 3 or more that came in the next six days.
"""

import matplotlib.pyplot as plt
import numpy as np

import ppmodels as pp

quakes = pp.datasets.ridgecrest()
start, end = quakes.window
first_day, rest = quakes.split(start + 1)

fit = pp.fit(pp.ETAS(), first_day)
print(fit)
futures = fit.forecast(end)
table = futures.table([3, 4, 5])
table["came"] = [np.sum(rest.marks["magnitude"] >= least) for least in table.index]
print(table)

days = np.linspace(start + 1, end, 100)


def counts(events: pp.Events) -> np.ndarray:
    return np.searchsorted(events.times[events.marks["magnitude"] >= 3], days)


curves = [
    np.full(len(days), np.inf) if exploded else counts(future)
    for future, exploded in zip(futures, futures.is_exploded, strict=True)
]
low, middle, high = np.quantile(curves, [0.05, 0.5, 0.95], axis=0, method="inverted_cdf")
_, ax = plt.subplots(layout="constrained")
ax.fill_between(days, low, high, alpha=0.25, label="90% of forecasts")
ax.plot(days, middle, label="median forecast")
ax.plot(days, counts(rest), color="black", label="observed")
ax.set(xlabel="days since the main shock", ylabel="shocks of magnitude 3 or more, after the first day")
ax.legend()
plt.savefig("ridgecrest.png")

assert table.loc[3, "came"] == 180
assert table.loc[3, "5%"] <= 180 <= table.loc[3, "95%"]
