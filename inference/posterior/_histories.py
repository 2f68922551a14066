"""What records that were not fitted say about the latent terms that a prediction from them rests on.

For each draw of the fit, the effects of groups that it has not seen are sampled by Metropolis steps, from their prior
times their own records' likelihood. That needs no gradient, so it serves every family. Levels that share no record are
independent, and all move at once.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.errors import ConvergenceWarning, warn
from ppmodels.data import Counts
from ppmodels.data._blocks import default_blocks
from ppmodels.data._replicates import Records
from ppmodels.inference.posterior._draws import Draws, OverDraws, continued_draws, count
from ppmodels.models._life_cycle import refined, widened
from ppmodels.terms.effects._group import Group, _NewLevels

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

# In prior standard deviations. A record may say next to nothing of an effect, or pin it to a hundredth of that.
_STEPS = 2.4 / 3.0 ** np.arange(6)
# Steps along the difference between two draws, which follows any correlation among a level's effects.
_DIFFERENCE_STEPS = (1.0, 0.5, 0.2)
_ROUNDS_PER_EFFECT = 12
_MOST_ROUNDS = 60
_DRAWS = (100, 500)
_NUMBERS = 20_000_000


def following(given: "Fit", history: Any, covariates: Mapping[str, Any] | None) -> "Fit":
    """To predict what follows its own data, or other records, which then inform their own effects."""
    fit = given._forecast_view
    view = fit._under(history, covariates)
    if not has_latent_terms(fit) or (history is None and given.method is not None):
        return view
    past = view
    if covariates is not None:
        # The past ran under the model's own covariates, if those reach as far.
        with contextlib.suppress(ValueError):
            own = fit._under(history, None)
            own.model.pack(own._records)
            past = own
    found = informed(fit._with_model(past.model, fit._records), past._records)
    return view if found.draws is fit.draws else found._under(view.data, covariates)


def informed(fit: "Fit", records: Records) -> "Fit":
    """With a new group's effect, or a field beyond the fitted window, given some records that a prediction follows.

    Its ``_records`` are all that its draws rest on.
    """
    if not has_latent_terms(fit):
        return fit
    view = fit._covering(records)
    ends = {subject_of(fit, each): each.window[1] for each in sorted(fit._records, key=lambda each: each.window[1])}
    if fit.method is None:
        ends = {}  # given parameters rest on no data
    pairs = [(ends.get(subject_of(fit, each)), each) for each in records]
    later = tuple(_after(each, end) for end, each in pairs if end is not None and each.window[1] > end)
    unseen = tuple(each for end, each in pairs if end is None)
    goes_on = bool(later) and bool(subject_of(fit, records[0]))
    if not (later or unseen) or (view is fit and not goes_on):
        return fit
    whole = (*fit._records, *later, *unseen)
    if has_only_new_levels(view) and not goes_on:
        found = with_new_levels(view, records)
    elif fit.method is None:
        raise ValueError(
            "This record goes beyond the model's basis, where the given parameters say nothing of the field, so what "
            "follows it cannot be predicted from them. Fit the model to this record."
        )
    else:
        found = refitted(fit, whole)
    found = found._with_model(found.model, whole)
    found.data = fit.data
    return found


def has_latent_terms(fit: "Fit") -> bool:
    return any(predictor.gaussian_sites for predictor in fit.model._predictors)


def subject_of(fit: "Fit", record: Any) -> tuple[Hashable, ...]:
    """Records with equal keys share their groups' effects."""
    return tuple(term.subject_of(record) for term in fit.model.terms.values() if isinstance(term, Group))


def _after(record: Any, end: float) -> Any:
    """The part that no fitted record can have held."""
    if record.window[0] >= end:
        return record
    if isinstance(record, Counts):
        return record._rows(min(int(record.centres.searchsorted(end)), len(record) - 1), len(record))
    part = record.between(end, record.window[1], history=True)
    return part.select(part.times > end)


def has_only_new_levels(view: "Fit") -> bool:
    """Whether groups' effects are all that a fit lacks, for the records that it is ``_covering``."""
    return view._continuation is not None and all(isinstance(each, _NewLevels) for each in view._continuation.parts)


def with_new_levels(view: "Fit", records: Records) -> "Fit":
    """For such a fit, with those effects drawn given the records."""
    assert view._continuation is not None
    return given_records(view, records, [each for each in view._continuation.parts if isinstance(each, _NewLevels)])


def refitted(fit: "Fit", records: Records, **options: Any) -> "Fit":
    """Its model with its priors as they are, over more records, which may reach beyond its basis."""
    from ppmodels.inference.posterior._fitting import fit_quietly

    both = fit_quietly(widened(fit.model, records), list(records), "laplace", fit.seed, False, options, True)
    if not both.converged:
        warn(f"The fit to the old and the new data together {both.notes[0]}", ConvergenceWarning)
    return both


def given_records(view: "Fit", records: Records, new: list[_NewLevels]) -> "Fit":
    """From a fit that is ``_covering`` these records with new levels alone, one that has draws of their effects."""
    model = refined(view.model, view.params, records) or view.model
    sites = model.sites(view.params, records)
    memory_cost = sum(process._memory_cost(tuple(records[k] for k in own)) for process, own in sites)
    each = list(continued_draws(view._thinned(int(np.clip(_NUMBERS // memory_cost, *_DRAWS)))))
    draws = {name: np.stack([params[name] for params in each]) for name in each[0]}
    blocks = default_blocks(records, 1)

    def of_one_draw(params: Any) -> Any:
        [(process, _)] = model.sites(params, records)
        return process._block_log_probs(records, blocks)

    over_draws = OverDraws(of_one_draw, True)

    def log_likelihood() -> np.ndarray:
        """By draw and record, at the effects as they stand."""
        return np.nan_to_num(np.asarray(over_draws(draws))[:, : len(records)], nan=-1e300, neginf=-1e300)

    rng = np.random.default_rng([view.seed, 5])
    groups = [(levels, *part) for levels in new for part in _apart(_members(view, levels, records))]
    current = log_likelihood()
    for _ in range(min(_ROUNDS_PER_EFFECT * max(_n_effects(levels) for levels in new), _MOST_ROUNDS)):
        for levels, chosen, owners in groups:
            current = _sweep(draws, levels, chosen, owners, log_likelihood, current, rng)
    informed = view._with_draws({name: values[None] for name, values in draws.items()})
    informed.params = view.params | {levels.name: draws[levels.name].mean(axis=0) for levels in new}
    informed._continuation = None
    return informed._with_model(model, view._records)


def _n_effects(levels: _NewLevels) -> int:
    """Of one level: an intercept and any slopes, for each channel."""
    return levels.size // levels.shape[levels.axis]


def _members(view: "Fit", levels: _NewLevels, records: Records) -> list[list[int]]:
    """The indices of the new levels in each record."""
    group: Any = view.model.terms[levels.name]
    n_known = view.draws[levels.name].shape[2 + levels.axis]
    index = {level: k for k, level in enumerate(group._label.levels) if k >= n_known}
    return [[index[level] for level in group._label.seen_in((each,)) if level in index] for each in records]


def _apart(members: list[list[int]]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """From the levels in each record: sets of levels that share no record, and each record's place in a set, or -1."""
    records_of: dict[int, list[int]] = {}
    for record, own in enumerate(members):
        for level in own:
            records_of.setdefault(level, []).append(record)
    while records_of:
        chosen: list[int] = []
        owners = np.full(len(members), -1)
        for level in list(records_of):
            if (owners[records_of[level]] < 0).all():
                owners[records_of.pop(level)] = len(chosen)
                chosen.append(level)
        yield np.array(chosen), owners


def _sweep(
    draws: Draws,
    levels: _NewLevels,
    chosen: np.ndarray,
    owners: np.ndarray,
    log_likelihood: Callable[[], np.ndarray],
    current: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A step of each size for some levels, in place. Returns the log-likelihood after those."""
    n = count(draws)
    effects = np.moveaxis(draws[levels.name], 1 + levels.axis, 1)
    sds = draws[f"{levels.name}_sd"]
    sds = np.maximum(sds, 1e-150).reshape(n, *[1] * (effects.ndim - sds.ndim), *sds.shape[1:])
    start = effects[:, chosen]
    steps = [size * sds * rng.standard_normal(start.shape) / np.sqrt(_n_effects(levels)) for size in _STEPS]
    if _n_effects(levels) > 1:
        steps += [size * (rng.permutation(start) - rng.permutation(start)) for size in _DIFFERENCE_STEPS]
    for step in steps:
        old = effects[:, chosen]
        effects[:, chosen] = old + step
        proposed = log_likelihood()
        # The last column collects the records that none of these levels is in.
        gains = np.zeros((n, len(chosen) + 1))
        np.add.at(gains.T, owners, (proposed - current).T)
        gains[:, :-1] -= ((old + step / 2) * step / sds**2).reshape(n, len(chosen), -1).sum(axis=2)
        is_taken = gains > -rng.exponential(size=gains.shape)
        effects[:, chosen] = old + step * is_taken[:, :-1].reshape(n, -1, *[1] * (effects.ndim - 2))
        current = np.where(is_taken[:, owners], proposed, current)
    return current
