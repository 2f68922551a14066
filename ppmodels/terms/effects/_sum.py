"""The terms of a model by key: checked, completed, grown and saved."""

from collections.abc import Iterable, Mapping
from typing import Any

from ppmodels.parameters._parameter import Params, check_names
from ppmodels.terms.core._term import Term
from ppmodels.terms.effects._factor import Factor
from ppmodels.terms.effects._field import Field
from ppmodels.terms.effects._group import Group
from ppmodels.terms.effects._history import History
from ppmodels.terms.effects._random import RandomEffect
from ppmodels.terms.effects._reader import Reader
from ppmodels.terms.effects._variable import Variable

# Weights of the largest random term, which is banded, and of all the others, which are dense.
_MOST_BANDED = 12_000
_MOST_DENSE = 1000


def named_terms(terms: Any, taken: Iterable[str]) -> dict[str, Term]:
    """``taken`` are the names of the model's own parameters."""
    if terms is not None and not isinstance(terms, Mapping):
        raise ValueError("terms must be a dict by name, as in {'slope': pp.terms.Linear(slope)}.")
    named = {}
    for key, term in (terms or {}).items():
        if not isinstance(key, str) or not key:
            raise ValueError(f"A term's key names its parameters, and must be text; got {key!r}.")
        if not isinstance(term, Term):
            raise ValueError(f"The term {key!r} must be one of pp.terms, such as Linear(...); got {term!r}.")
        named[key] = term._named(key)
    names = [*taken, *(each.name for term in completed_terms(named).values() for each in term.parameters)]
    check_names(names)
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"Two parameters would be named {name!r}. Give a term another key.")
    return named


def completed_terms(named: dict[str, Term]) -> dict[str, Term]:
    """With those that others imply, such as the factor that a curve ``by`` a label needs."""
    terms = dict(named)
    for term in named.values():
        for variable, implied in term.implied() if isinstance(term, Reader) else ():
            if not any(_holds(each, variable) for each in terms.values()):
                key = variable.name if variable.name not in terms else f"{variable.name}_mean"
                terms[key] = implied._named(key)
    return terms


def _holds(term: Term, variable: Variable) -> bool:
    """Whether a term has a variable's own effect."""
    if not isinstance(term, Reader) or isinstance(term, History):
        return False
    own = term.variables[:1] if isinstance(term, Group | Factor) else term.charted
    return any(variable.is_same(each) for each in own)


def finer_terms(terms: dict[str, Term], params: Params) -> dict[str, RandomEffect]:
    """Those that need more weights at some parameters, and have room for them."""
    random = {key: term for key, term in terms.items() if isinstance(term, RandomEffect)}
    sizes = {key: term.n_weights for key, term in random.items()}
    grown = {}
    for key in sorted(random, key=lambda key: -sizes[key]):
        others = sum(size for other, size in sizes.items() if other != key)
        is_banded = isinstance(random[key], Field) and others <= _MOST_DENSE
        room = _MOST_BANDED if is_banded else _MOST_DENSE - others + max(sizes.values())
        if not is_banded and sizes[key] == max(sizes.values()):
            room = _MOST_DENSE
        copies = sizes[key] // random[key].per_level
        finer = random[key].finer(random[key].hyper(params), room // copies)
        if finer is not None:
            grown[key] = finer
            sizes[key] = copies * finer.planned_size
    return grown


def saved_terms(named: dict[str, Term], bound: dict[str, Any]) -> dict[str, Term]:
    """The user's own terms, with the sizes that they have come to."""
    return {key: bound[key].saved() if isinstance(term, RandomEffect) else term for key, term in named.items()}


def in_words(terms: dict[str, Term]) -> list[str]:
    return [
        f"{key}: {type(getattr(term, 'origin', term)).__name__}({', '.join(term._arguments())})"
        for key, term in terms.items()
    ]
