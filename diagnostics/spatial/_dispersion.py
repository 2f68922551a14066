"""Whether counts on a grid vary about their fitted means as Poisson counts do."""

import numpy as np

from ppmodels._core.precision import in_float64
from ppmodels.data import Pattern
from ppmodels.diagnostics.core._verdict import at_one_draw, check_fit, is_lenient
from ppmodels.diagnostics.temporal._rescaling import Uniformity
from ppmodels.inference import Fit
from ppmodels.inference.posterior._draws import flat_draws, per_record


@in_float64
def dispersion_check(fit: Fit, *, seed: int = 0) -> Uniformity:
    """For counts on a grid: each cell's count through its Poisson distribution function, which should be uniform.

    ``seed`` spreads each count at random over its step.
    """
    from scipy.stats import poisson

    records = check_fit(fit, Pattern, "For counts in time, use time_rescaling.")._records
    if records[0].counts is None:
        raise ValueError("dispersion_check is for counts on a grid. For points, use envelope.")
    grids = [record._cells.grid for record in records]
    counts = np.concatenate(
        [
            record.counts.reshape(-1, record._n_channels)[grid.inside]
            for record, grid in zip(records, grids, strict=True)
        ]
    )
    parts = per_record(
        fit,
        records,
        flat_draws(at_one_draw(fit, seed)),
        [len(grid.inside) for grid in grids],
        lambda process, own: process._bin_intensities(tuple(records[k] for k in own)),
    )
    rates = np.concatenate([np.concatenate(part, axis=1) for part in parts])
    means = rates * np.concatenate([grid.volumes for grid in grids])[:, None]
    spread = np.random.default_rng(seed).random(counts.shape)
    uniforms = poisson.cdf(counts, means) - spread * poisson.pmf(counts, means)
    return Uniformity.of("Counts in cells", uniforms.reshape(len(means), -1), is_lenient(fit))
