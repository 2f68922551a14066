"""A model's terms with their variables held at chosen values, or as functions of a tracked variable's space."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.data import Pattern
from ppmodels.data._replicates import Records
from ppmodels.parameters._parameter import Params
from ppmodels.terms.core._attributes import Level
from ppmodels.terms.core._term import Term
from ppmodels.terms.effects._field import Field
from ppmodels.terms.effects._group import Group
from ppmodels.terms.effects._history import History
from ppmodels.terms.effects._label import Label, Rows
from ppmodels.terms.effects._offset import Offset
from ppmodels.terms.effects._reader import Reader
from ppmodels.terms.effects._variable import Coordinate, Variable


def tracked_field(terms: dict[str, Term]) -> Field | None:
    """The first field over variables other than the coordinates."""
    return next((term for term in terms.values() if isinstance(term, Field) and term.is_tracked), None)


def held_terms(terms: dict[str, Term], records: Records, chosen: Params) -> tuple[dict[str, Term], dict[str, Any]]:
    """All but the variables of a tracked field, or with none all but the coordinates. Returns those values too.

    By default a number is at its mean, a label at its commonest level, a group's effect at 0, and a history at rest.
    """
    field = tracked_field(terms)
    unused = dict(chosen)
    settled: list[tuple[Variable, Any]] = []
    values: dict[str, Any] = {}
    held: dict[str, Term] = {}
    readers = {key: term for key, term in terms.items() if isinstance(term, Reader) and not isinstance(term, Offset)}
    free = [
        (key, k, variable)
        for key, term in readers.items()
        for k, variable in enumerate(term.variables)
        if not (any(map(variable.is_same, field.charted)) if field else variable.is_coordinate)
    ]
    # A variable that several terms share may be chosen under the name that any of them gives it.
    for key, k, variable in free:
        for name in {variable.name, key if k == 0 and len(readers[key].charted) == 1 else ""} & chosen.keys():
            settled.append((variable, chosen[name]))
            values[name] = _reported(variable, chosen[name])
            unused.pop(name, None)
    for name in unused:
        check_choice("covariate", name, list(dict.fromkeys(variable.name for _, _, variable in free)))

    givens: dict[str, dict[str, Any]] = {key: {} for key in readers}
    for key, k, variable in free:
        term = readers[key]
        value = next((own for other, own in settled if other.is_same(variable)), None)
        if value is None and isinstance(term, Group) and k == 0:
            values[key] = "an effect of 0"
            held[key] = term.at_zero()
            value = term.variables[0].levels[0]  # type: ignore[attr-defined]
        elif value is None:
            value = variable.levels[int(term.typical[k])] if isinstance(variable, Label) else float(term.typical[k])
            settled.append((variable, value))
            values[variable.name] = value
        numbers = variable.number_of(value)
        givens[key][variable.name] = Rows(numbers) if np.size(numbers) > 1 else Level(float(np.ravel(numbers)[0]))

    for key in terms:
        own = held.get(key, terms[key])
        if isinstance(own, History):
            values[key] = "no earlier events" if own.has_memory else "no input"
        if isinstance(own, Reader):
            own = own.at_its_mean(records) if isinstance(own, Offset) else own.holding(givens[key])
        held[key] = own
    return {key: held[key] for key in terms}, values


def _reported(variable: Variable, value: Any) -> Any:
    numbers = variable.number_of(value)
    if np.ndim(numbers) > 1 or not np.size(numbers):
        raise ValueError(f"The value of {variable.name!r} must be one, or a row of them; got {value!r}.")
    if isinstance(variable, Label):
        return value if not np.ndim(numbers) else np.array(value, dtype=object)
    return numbers if numbers.size > 1 else numbers.item()


def mapped_terms(terms: dict[str, Term], records: Records) -> tuple[dict[str, Term], Pattern] | None:
    """With a tracked field's variables as the coordinates of a pattern, which holds their values at the events."""
    field = tracked_field(terms)
    if field is None:
        return None
    mapped = dict(terms)
    for key, term in terms.items():
        if isinstance(term, Reader):
            axes = {own.name: k for own in term.variables for k, each in enumerate(field.charted) if each.is_same(own)}
            mapped[key] = term.moved({name: Coordinate(axis) for name, axis in axes.items()})
    positions = np.concatenate([field.for_record(each).values(each._event_places()) for each in records])
    folded = [factor._folded(column) for factor, column in zip(field.basis.factors, positions.T, strict=False)]
    codes = np.concatenate([each._event_codes() for each in records])
    pattern = Pattern(np.column_stack(folded), field.basis.domain)
    return mapped, pattern._replace(_codes=codes.astype(np.int32), _names=records[0]._names)
