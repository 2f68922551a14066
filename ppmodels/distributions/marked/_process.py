"""Events from some process, each with a mark that is independent of the others given its place."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.padding import pad, padded_size
from ppmodels.data import Events, Pattern
from ppmodels.data._blocks import Blocks
from ppmodels.data._replicates import Records, total_count
from ppmodels.data.core._clock import to_floats
from ppmodels.distributions._abilities import SelfExcitation
from ppmodels.distributions._packed import Packed
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions._traits import Traits
from ppmodels.distributions.marked._families import FAMILIES
from ppmodels.distributions.poisson._rates import Rate

# As a mark's name, these stand for the label of each event.
LABELS = ("type", "channel")
Levels = tuple[Any, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MarkRows(Packed):
    """The events' own packed form, and a padded row for each of them."""

    ground: Any
    features: Any
    codes: Any
    marks: Any
    is_real: Any


def marks_of(record: Any, name: str, family: str, levels: Levels | None = None) -> np.ndarray:
    """As numbers. A binary mark is 0 at the first of its ``levels``, and 1 at the second."""
    given = _given_marks(record, name)
    if levels is not None:
        if given.ndim != 1 or not all(each in levels for each in set(given.tolist())):
            raise ValueError(f"For the {family} family, every {name!r} must be {levels[0]!r} or {levels[1]!r}.")
        return (given.astype(object) == levels[1]).astype(float)
    values = to_floats(given, f"The mark {name!r}")
    if values.ndim != 1 or not (np.isfinite(values) & FAMILIES[family].allows(values)).all():
        raise ValueError(f"For the {family} family, every {name!r} must be known, and {FAMILIES[family].values}.")
    return values


def _given_marks(record: Any, name: str) -> np.ndarray:
    if not isinstance(record, Events | Pattern):
        raise ValueError(f"Marks belong to Events or to a Pattern; got {record!r}.")
    if name in LABELS:
        if record._n_channels != 2 or name in record.marks:
            raise ValueError(f"As a mark, {name!r} stands for one of two labels; got {record!r}.")
        return np.array(record._names, dtype=object)[record._codes]
    if not len(record):
        return np.zeros(0)
    check_choice("mark", name, record.marks)
    return np.asarray(record.marks[name])


def binary_levels(records: Records, name: str, case: Any) -> Levels:
    """The two levels of a binary mark, with the one whose odds are modelled last."""
    seen = {value for record in records for value in _given_marks(record, name).ravel().tolist()}
    levels: list[Any] = [0, 1]
    if name in LABELS:
        levels = list(records[0]._names or ())
    elif seen and all(isinstance(each, str) for each in seen):
        levels = sorted(seen)
        if len(levels) != 2:
            raise ValueError(f"For the bernoulli family, {name!r} must have two labels; got {levels[:5]}.")
    if case is not None:
        check_choice("case", case, levels)
        is_first = case == levels[0]
    else:
        first, second = (str(each).strip().lower().removesuffix("s") for each in levels)
        is_first = first == "case" or second == "control"
    return (levels[1], levels[0]) if is_first else (levels[0], levels[1])


class MarkedProcess(PointProcess):
    """With no ``ground`` process, it is of the marks alone, given the places.

    Args:
        predictor: Its values are on the scale of the family's link.
        extra: The family's other parameter.
        levels: Of a binary mark. The predictor is the log odds of the second.
    """

    _inner = "ground"
    _stands_under_plates = False

    def __init__(
        self, ground: PointProcess | None, name: str, family: str, predictor: Rate, extra: Any, levels: Levels | None
    ) -> None:
        self.levels = levels
        self.ground = ground
        self.name = name
        self.family = family
        self.predictor = predictor
        self.extra = extra
        alone = Traits(kinds=(Events, Pattern), has_memory=False, has_intensity=False, has_events=False)
        self.traits = replace(alone if ground is None else ground.traits, marks=name, is_uniform=False)
        self.n_channels = 2 if name in LABELS else predictor.n_channels
        super().__init__()

    def check(self, records: Records) -> None:
        for record in records:
            marks_of(record, self.name, self.family, self.levels)
        super().check(records)
        if self.ground is not None:
            self.ground.check(records)

    # The marks.

    def _rows(self, records: Records) -> MarkRows:
        marks = np.concatenate([marks_of(record, self.name, self.family, self.levels) for record in records])
        features = self.predictor.features_in(records, [record._places for record in records])
        codes = np.concatenate([record._codes for record in records]) % self.predictor.n_channels
        # A padding of 1 is a value in every family.
        return MarkRows(None, pad(features, repeat=True), pad(codes), pad(marks - 1) + 1, pad(np.ones(len(marks))))

    def _linear(self, features: Any, codes: Any) -> jax.Array:
        return jnp.take_along_axis(self.predictor.values(features), codes[:, None], axis=1)[:, 0]

    def _log_densities(self, rows: MarkRows) -> jax.Array:
        law = FAMILIES[self.family].numpyro(self._linear(rows.features, rows.codes), self.extra)
        return rows.is_real * law.log_prob(rows.marks)

    def _law_at(self, record: Any) -> Any:
        from scipy import stats

        features = pad(self.predictor.for_record(record).features(record._places), repeat=True)
        linear = np.asarray(self._linear(features, pad(record._codes % self.predictor.n_channels)))
        return FAMILIES[self.family].scipy(stats, linear[: len(record)], self.extra)

    def mark_uniforms(self, record: Any, spread: np.ndarray) -> np.ndarray:
        marks = marks_of(record, self.name, self.family, self.levels)
        law = self._law_at(record)
        return law.cdf(marks) - spread * law.pmf(marks) if FAMILIES[self.family].is_discrete else law.cdf(marks)

    def mark_means(self, record: Any, at: np.ndarray) -> jax.Array:
        linear = self.predictor.for_record(record).padded(at)
        return jnp.broadcast_to(FAMILIES[self.family].numpyro(linear, self.extra).mean, linear.shape)

    # Both together.

    def pack(self, records: Records) -> MarkRows:
        return replace(self._rows(records), ground=None if self.ground is None else self.ground.pack(records))

    def packed_log_prob(self, packed: MarkRows) -> jax.Array:
        marks = self._log_densities(packed).sum()
        return marks if self.ground is None else marks + self.ground.packed_log_prob(packed.ground)

    def _block_log_probs(self, records: Records, blocks: Blocks) -> Any:
        size = padded_size(blocks.size, 128)
        marks = jax.ops.segment_sum(
            self._log_densities(self._rows(records)), pad(blocks.indices(records) + 1) - 1, size
        )
        return marks if self.ground is None else marks + self.ground._block_log_probs(records, blocks)

    def draw(self, like: Any, rng: np.random.Generator, cap: int, history: Any = None, **options: Any) -> Any:
        if self.ground is None and history is not None:
            self._refuse()
        made = like if self.ground is None else self.ground.draw(like, rng, cap, history, **options)
        marks = self._law_at(made).rvs(size=len(made), random_state=rng) if len(made) else np.zeros(0)
        if self.levels is not None and self.name in LABELS:
            codes = np.array([made._names.index(level) for level in self.levels], dtype=np.int32)
            return made._replace(_codes=codes[marks.astype(int)])
        if self.levels is not None:
            marks = np.array(self.levels)[marks.astype(int)]
        return made._replace(_marks={**made._marks, self.name: marks})

    def _memory_cost(self, records: Records) -> int:
        own = 8 * padded_size(total_count(records))
        return own if self.ground is None else own + self.ground._memory_cost(records)

    # The events alone.

    def _refuse(self) -> NoReturn:
        raise ValueError("This model is of the marks given the places, and has no intensity. See fit.mark_mean.")

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> Any:
        return self._refuse() if self.ground is None else self.ground.intensities(records, at)

    def compensators(self, records: Records, at: Sequence[np.ndarray]) -> Any:
        return self._refuse() if self.ground is None else self.ground.compensators(records, at)

    def _integrals(self, records: Records) -> Any:
        return self._refuse() if self.ground is None else self.ground._integrals(records)

    @property
    def _excitation(self) -> SelfExcitation | None:
        return None if self.ground is None else self.ground._excitation
