"""A record's attributes as features."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.data._replicates import Records


@dataclass(frozen=True)
class AttributeColumns:
    """A number is one column, in its standard deviations over the records. A label is a column for each level."""

    scales: dict[str, float]
    levels: dict[str, tuple[Any, ...]]

    @classmethod
    def of(cls, records: Records, names: Sequence[str]) -> Self:
        scales = {}
        levels = {}
        for name in names:
            values = [_value(record, name) for record in records]
            if all(isinstance(each, Real) for each in values):
                scales[name] = float(np.std(values)) or 1.0
            else:
                levels[name] = tuple(sorted(set(values), key=str))
        return cls(scales, levels)

    @property
    def width(self) -> int:
        return len(self.scales) + sum(map(len, self.levels.values()))

    def row(self, record: Any) -> list[float]:
        row = []
        for name, scale in self.scales.items():
            value = _value(record, name)
            if not isinstance(value, Real):
                raise ValueError(f"The attribute {name!r} was a number in the fitted data; got {value!r}.")
            row.append(float(value) / scale)
        for name, levels in self.levels.items():
            check_choice(f"level of {name!r}", _value(record, name), levels)
            row += [float(_value(record, name) == level) for level in levels]
        return row


def _value(record: Any, name: str) -> Any:
    check_choice("attribute", name, record.attributes)
    value = record.attributes[name]
    if not isinstance(value, Real | str | np.bool_) or (isinstance(value, Real) and not np.isfinite(float(value))):
        raise ValueError(f"SemiMarkov takes attributes that are finite numbers or labels; {name!r} is {value!r}.")
    return value
