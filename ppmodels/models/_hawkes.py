"""The self-exciting model."""

from typing import Any, Self

import numpy as np
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice
from ppmodels.data._replicates import Records, mean_rate
from ppmodels.distributions import HawkesProcess
from ppmodels.models._hawkes_start import profile_starts
from ppmodels.models._model import Model, Params
from ppmodels.models._parameters import Parameter

_PARAMETERS = [
    Parameter("baseline", lower=0, closed=True),
    Parameter("branching_ratio", lower=0, closed=True),
    Parameter("decay", lower=0),
]


class Hawkes(Model):
    """Events that trigger more events.

    The intensity is ``baseline + branching_ratio * decay * sum(exp(-decay * (t - s)))`` over events ``s < t``.
    ``baseline`` and ``decay`` are per unit of time. A fit costs O(N) in time and memory.

    With ``r`` the data's mean rate, the default priors are ``baseline ~ LogNormal(log(r / 2), 1.5)``,
    ``branching_ratio ~ HalfNormal(1)`` and ``decay ~ LogNormal(log(r), 2.5)``. Stability is not assumed.

    Args:
        kernel: ``"exponential"``.
        priors: A NumPyro distribution for any parameter, or a number to fix it.

    Example:
        >>> fit = pp.fit(pp.Hawkes(), pp.datasets.ridgecrest(), method="mle")
        >>> print(fit.params["branching_ratio"].round(3))
        0.789
    """

    methods = ("laplace", "mle", "em", "mcmc", "svi")

    def __init__(self, kernel: str = "exponential", *, priors: Params | None = None) -> None:
        check_choice("kernel", kernel, ["exponential"])
        super().__init__(priors, _PARAMETERS)

    def _adapted(self, records: Records) -> Self:
        rate = mean_rate(records)[0]
        defaults = {
            "baseline": dist.LogNormal(np.log(rate / 2), 1.5),
            "branching_ratio": dist.HalfNormal(1.0),
            "decay": dist.LogNormal(np.log(rate), 2.5),
        }
        return self._replace(_parameters=tuple(_PARAMETERS), _defaults=defaults)

    def _process(self, params: Params) -> HawkesProcess:
        return HawkesProcess(**params, validate_args=False)

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        return profile_starts(records)
