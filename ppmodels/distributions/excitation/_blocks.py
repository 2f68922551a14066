"""The likelihood of a block Hawkes process as a function of its labels."""

import numpy as np
import numpyro.distributions as dist


class HiddenLabels(dist.Independent):
    """Equally likely labels. NUTS asks whether they can be summed out, and is told what to use instead."""

    @classmethod
    def of(cls, n_items: int, n_labels: int) -> "HiddenLabels":
        return cls(dist.Categorical(logits=np.zeros((n_items, n_labels))), 1)

    @property
    def has_enumerate_support(self) -> bool:
        raise ValueError(
            "A block model has hidden labels, which NUTS cannot sample. Use MCMC(pp.kernels.LabelsKernel(model), ...), "
            "or pp.fit."
        )

    @has_enumerate_support.setter
    def has_enumerate_support(self, value: bool) -> None:
        pass
