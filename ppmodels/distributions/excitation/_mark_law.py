"""Marks that scale a Hawkes process's excitation, and their law: that of each channel's marks in the data."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice
from ppmodels._core.precision import array_module
from ppmodels.data import Events
from ppmodels.data._replicates import Records
from ppmodels.data.core._clock import to_floats

_ATOMS = 1024
# The largest marks decide the mean of their exponential, so they are kept as they are.
_LARGEST_KEPT = 512


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SampledMarks:
    """``sizes`` are marks less the ``threshold``, rising, with a row for each channel. ``shares`` are their chances."""

    name: str = field(metadata={"static": True})
    threshold: Any
    sizes: Any
    shares: Any

    @classmethod
    def of(cls, name: str, by_channel: list[np.ndarray]) -> "SampledMarks":
        """A channel with no events takes the marks of all."""
        pooled = np.concatenate(by_channel)
        if not len(pooled):
            raise ValueError(f"There are no marks {name!r} to draw from. Give the model some as mark_sample=.")
        if pooled.ndim != 1 or not np.isfinite(pooled).all():
            raise ValueError(f"The mark {name!r} must be one finite number for each event.")
        atoms = np.array([_atoms(own if len(own) else pooled) for own in by_channel])
        return cls(name, pooled.mean(), atoms[:, 0] - pooled.mean(), atoms[:, 1])

    @classmethod
    def in_data(cls, name: str, records: Records) -> "SampledMarks":
        if not isinstance(records[0], Events):
            raise ValueError(f"A self-exciting model describes Events; got {records[0]!r}.")
        wholes = [whole for record in records if len(whole := record._with_history())]
        for whole in wholes:
            check_choice("mark", name, whole.marks)
        marks = [to_floats(whole.marks[name], f"The mark {name!r}") for whole in wholes]
        pairs = list(zip(marks, wholes, strict=True))
        by_channel = [
            np.concatenate([np.zeros(0), *(own[whole._codes == code] for own, whole in pairs)])
            for code in range(records[0]._n_channels)
        ]
        return cls.of(name, by_channel)

    def slope_prior(self) -> dist.Normal:
        """Wide for marks of the usual size, and never so wide that the largest one's exponential overflows."""
        sd = np.sqrt(np.sum(self.shares * self.sizes**2) / len(self.sizes))
        return dist.Normal(0.0, 1 / (max(sd, np.abs(self.sizes).max() / 15) or 1.0))

    def mean_amplitudes(self, slope: Any) -> Any:
        """Of ``exp(slope * size)``, by channel."""
        xp = array_module(slope, self.sizes)
        return xp.sum(self.shares * xp.exp(slope * self.sizes), axis=1)

    def draw(self, codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A size for each of some events."""
        levels = np.cumsum(self.shares, axis=1) + np.arange(len(self.shares))[:, None]
        chosen = np.searchsorted(levels.ravel(), codes + rng.random(len(codes)), side="right")
        return self.sizes.ravel()[np.clip(chosen, codes * _ATOMS, (codes + 1) * _ATOMS - 1)]

    def values(self, sizes: np.ndarray) -> np.ndarray:
        return np.round(self.threshold + sizes, 10)


def _atoms(marks: np.ndarray) -> np.ndarray:
    marks = np.sort(marks)
    shares = np.full(len(marks), 1 / len(marks))
    if len(marks) > _ATOMS:
        groups = np.array_split(marks[:-_LARGEST_KEPT], _ATOMS - _LARGEST_KEPT)
        shares = np.append([len(group) / len(marks) for group in groups], shares[-_LARGEST_KEPT:])
        marks = np.append([group[len(group) // 2] for group in groups], marks[-_LARGEST_KEPT:])
    spare = _ATOMS - len(marks)
    return np.array([np.pad(marks, (0, spare), "edge"), np.pad(shares, (0, spare))])
