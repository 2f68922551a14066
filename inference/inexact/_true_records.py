"""Records with the true times and places of their events drawn, given a model and its parameters."""

from collections.abc import Sequence

import numpy as np

from ppmodels.data._blocks import Blocks
from ppmodels.data._candidates import Candidates, has_inexact_places, has_rounded_times, is_inexact
from ppmodels.data._replicates import Records, total_count
from ppmodels.distributions.inexact._choices import blur, is_costly, mean_log_ratios, rechosen
from ppmodels.models import Model
from ppmodels.parameters._parameter import Params

# Below this share, spreading the events evenly over their steps and cells is as good as drawing them.
WORTH_DRAWING = 0.02
_ALWAYS_WORTH_DRAWING = 0.1
# The blur is judged on so many candidates for each event.
_JUDGED_CANDIDATES = 4
# Unknown centres move only when the candidates are renewed: so those are few, and renewed often, at first every time.
_CANDIDATES_AT_CENTRES = 5
_DRAWS_BETWEEN_CENTRES = 2
_EARLY_DRAWS = 30
_AVERAGED_CANDIDATES = 128
_SWEEPS_TO_SETTLE = 10
_SWEEPS_BETWEEN_DRAWS = 2


class TrueRecords:
    """The state of a chain over the true times and places of some spread records.

    Attributes:
        records: As they were last drawn.
        is_costly: Whether a sweep evaluates the whole likelihood several times.
    """

    def __init__(self, records: Records, rng: np.random.Generator) -> None:
        self.records = records
        self.rng = rng
        self.is_costly = False
        self._n_drawn = 0
        self._is_inexact = list(map(is_inexact, records))
        # For the inexact records of each observed site: their candidates, and the choice among those.
        self._sites: dict[tuple[int, ...], tuple[Candidates, np.ndarray]] = {}

    @property
    def described(self) -> str:
        """What is drawn."""
        kinds = {"times": has_rounded_times, "places": has_inexact_places}
        return " and ".join(kind for kind, is_drawn in kinds.items() if any(map(is_drawn, self.records)))

    def refresh(self) -> None:
        """With new candidates. The sweeps then also work out again what they hold fixed between parameters."""
        for candidates, chosen in self._sites.values():
            candidates.renew(chosen, self.rng)

    def redrawn(self, model: Model, params: Params, sweeps: int = 1) -> Records:
        records = list(self.records)
        for process, positions in model.sites(params, self.records):
            own = tuple(k for k in positions if self._is_inexact[k])
            if not own:
                continue
            if own not in self._sites:
                candidates = Candidates(tuple(records[k] for k in own), self.rng)
                if candidates.has_centres:
                    candidates = Candidates(candidates.records, self.rng, _CANDIDATES_AT_CENTRES)
                self._sites[own] = candidates, candidates.first()
                self.is_costly |= is_costly(process)
            candidates, chosen = self._sites[own]
            if candidates.has_centres and (self._n_drawn < _EARLY_DRAWS or self._n_drawn % _DRAWS_BETWEEN_CENTRES == 0):
                candidates.renew(chosen, self.rng)
            for _ in range(sweeps):
                chosen[:] = rechosen(process, candidates, chosen, self.rng)
            for k, record in zip(own, candidates.records_at(chosen), strict=True):
                records[k] = record
        self._n_drawn += 1
        self.records = tuple(records)
        return self.records


def visible_blur(records: Records) -> float:
    """Few events hide more: their standard errors are about one over the root of their number."""
    return float(np.clip(0.5 / np.sqrt(1 + total_count(records)), WORTH_DRAWING, _ALWAYS_WORTH_DRAWING))


def is_blurred(model: Model, params: Params, records: Records) -> bool:
    """Whether the true times and places must be drawn."""
    return any(map(is_inexact, records)) and blur_of(model, params, records) > visible_blur(records)


def blur_of(model: Model, params: Params, records: Records) -> float:
    """The share of what a model describes that lies within the rounding of some spread records."""
    if not any(map(is_inexact, records)):
        return 0.0
    rng = np.random.default_rng(0)
    found = [0.0]
    for process, positions in model.sites(params, records):
        if own := tuple(records[k] for k in positions if is_inexact(records[k])):
            found.append(blur(process, Candidates(own, rng, _JUDGED_CANDIDATES)))
    return max(found)


def rounding_gains(model: Model, draws: Sequence[Params], records: Records, blocks: Blocks) -> np.ndarray:
    """By record and block: what the likelihood of records as they were written down has over that of spread ones.

    A model that resolves something within the rounding is otherwise scored on events that were moved off its peaks.
    With no memory, each event's rate is averaged over where it can have been. With one, the gain is half of that from
    drawing the true times and places, which is the trapezium rule for thermodynamic integration. Both are averaged
    over some draws of the parameters.
    """
    gains = np.zeros(blocks.shape)
    if not is_blurred(model, draws[0], records):
        return gains
    rng = np.random.default_rng(0)
    chain = TrueRecords(records, rng)
    averaged: dict[tuple[int, ...], Candidates] = {}
    for k, params in enumerate(draws):
        for process, own in model.sites(params, records):
            given, parts = tuple(records[j] for j in own), blocks.of(own)
            if process.traits.has_memory:
                chain.refresh()
                drawn = chain.redrawn(model, params, _SWEEPS_BETWEEN_DRAWS if k else _SWEEPS_TO_SETTLE)
                after, before = (
                    np.asarray(process._block_log_probs(each, parts))[: parts.size]
                    for each in (tuple(drawn[j] for j in own), given)
                )
                with np.errstate(invalid="ignore"):
                    gains[list(own)] += np.nan_to_num((after - before) / 2, posinf=0.0).reshape(parts.shape)
                continue
            if own not in averaged:
                averaged[own] = Candidates(given, rng, _AVERAGED_CANDIDATES)
            if (ratios := mean_log_ratios(process, averaged[own])) is not None:
                gains[list(own)] += np.bincount(1 + parts.indices(given), ratios, 1 + parts.size)[1:].reshape(
                    parts.shape
                )
    return gains / len(draws)
