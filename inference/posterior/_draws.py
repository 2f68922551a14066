"""Quantities of a fit's processes, evaluated for many draws at once."""

import functools
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ppmodels._core.hoisting import Hoisted, hoist
from ppmodels._core.padding import padded_size
from ppmodels._core.parallel import run_each
from ppmodels._core.progress import with_progress
from ppmodels._core.threads import cores
from ppmodels.data._blocks import Blocks
from ppmodels.data._candidates import is_inexact
from ppmodels.data._replicates import Records
from ppmodels.inference.core._density import chunks
from ppmodels.inference.inexact._true_records import rounding_gains

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit
    from ppmodels.inference.posterior._posterior import Posterior

_NUMBERS_AT_ONCE = 4_000_000
# Up to so many chunks of draws, running the Python for each costs less than compiling does.
_MOST_EAGER_CHUNKS = 16
# Each draw of a model with a hidden state takes a pass of its filter.
STATE_DRAWS = 200
_GAIN_DRAWS = 6
# Among the draws of a fit whose field is continued, the number that seeds each one's continuation.
CONTINUATION = "continuation"

Draws = dict[str, np.ndarray]
_MOST_KEPT = 8


def flat_draws(fit: "Posterior", most: int | None = None) -> Draws:
    """Shape ``(draws, ...)``; with ``most``, evenly thinned."""
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in fit.draws.items()}
    if most is None or most >= fit._n_draws:
        return flat
    return {name: values[np.arange(most) * fit._n_draws // most] for name, values in flat.items()}


def each_draw(fit: "Fit", most: int | None = None) -> Iterator[dict[str, Any]]:
    draws = flat_draws(fit, most)
    return ({name: values[k] for name, values in draws.items()} for k in range(count(draws)))


def count(draws: Draws) -> int:
    """A model with no parameters has one draw."""
    return len(next(iter(draws.values()), [None]))


def _continued(fit: "Fit", draws: Draws) -> Draws:
    """With each draw's field going on beyond its basis. Only a few draws are ever held in that form."""
    if fit._continuation is None:
        return draws
    completed = []
    for k, number in enumerate(draws[CONTINUATION]):
        params = {name: values[k] for name, values in draws.items() if name != CONTINUATION}
        # A stream apart from that of the fit's own draws.
        rng = np.random.default_rng([fit.seed, number, 1])
        completed.append(fit._continuation.completed(params, rng))
    return {name: np.stack([params[name] for params in completed]) for name in completed[0]}


def continued_draws(fit: "Fit") -> Iterator[dict[str, Any]]:
    """One at a time, with any new weights."""
    for params in each_draw(fit):
        whole = _continued(fit, {name: values[None] for name, values in params.items()})
        yield {name: values[0] for name, values in whole.items()}


def _chunk_size(memory_cost: float) -> int:
    return int(np.clip(2 ** int(np.log2(_NUMBERS_AT_ONCE / memory_cost)), 1, 256))


def per_record(
    fit: "Fit",
    records: Records,
    draws: Draws,
    sizes: Sequence[int],
    evaluate: Callable[..., Any],
    progress: bool | None = False,
) -> Iterator[list[np.ndarray]]:
    """For each chunk of draws, one array ``(draws, sizes[k], ...)`` for each record ``k``.

    ``evaluate(process, positions)`` gives the values of the records at those positions, joined and padded.
    """
    sites = fit.model.sites(fit.params, records)
    memory_cost = sum(process._memory_cost(tuple(records[k] for k in own)) for process, own in sites) + sum(sizes)
    if fit._continuation is not None:
        memory_cost += fit._continuation.size
    total = count(draws)
    size = 1 if total == 1 else _chunk_size(memory_cost)
    is_worth_compiling = total > _MOST_EAGER_CHUNKS * size
    if is_worth_compiling and fit._continuation is None:
        # Compiled code takes one draw at a time, so that only the results take room.
        size = max(size, _chunk_size(4 * padded_size(sum(sizes)) * records[0]._n_channels))

    def one(_: Any, params: Any) -> list[Any]:
        return [evaluate(process, own) for process, own in fit.model.sites(params, records)]

    many = OverDraws(one, is_worth_compiling)
    ends = [np.cumsum([sizes[k] for k in own]).tolist() for _, own in sites]
    pieces = chunks(np.arange(total), size)
    for rows in with_progress(pieces, "evaluating draws", len(pieces), progress):
        first = rows[0]
        if all(process.traits.is_vectorised for process, _ in sites):
            joined = many(rows, _continued(fit, {name: values[rows] for name, values in draws.items()}))
        else:
            each = [one(row, {name: values[row] for name, values in draws.items()}) for row in rows[: total - first]]
            joined = [np.stack(values) for values in zip(*each, strict=True)]
        parts: dict[int, np.ndarray] = {}
        for (_, own), own_ends, values in zip(sites, ends, joined, strict=True):
            real = np.asarray(values)[: total - first]
            parts.update({k: real[:, end - sizes[k] : end] for k, end in zip(own, own_ends, strict=True)})
        yield [parts[k] for k in range(len(records))]


def at_places(
    fit: "Fit", quantity: str, records: Records, at: Sequence[np.ndarray], draws: Draws
) -> Iterator[list[np.ndarray]]:
    """A process's ``_intensity`` or ``_compensator``: ``(draws, len(at[k]), channels)`` for each record."""

    def evaluate(process: Any, own: tuple[int, ...]) -> Any:
        return getattr(process, quantity)(tuple(records[k] for k in own), [at[k] for k in own])

    return per_record(fit, records, draws, [len(each) for each in at], evaluate)


def block_log_likelihood(
    fit: "Fit", records: Records, blocks: Blocks, most: int | None = None, progress: bool | None = False
) -> np.ndarray:
    """Shape ``(draws, records, blocks)``."""

    terms = _in_blocks(fit, "_block_log_probs", records, blocks, flat_draws(fit, most), progress)
    if any(map(is_inexact, records)):
        some = _continued(fit, flat_draws(fit, _GAIN_DRAWS))
        draws = [{name: values[k] for name, values in some.items()} for k in range(count(some))]
        terms = terms + rounding_gains(fit.model, draws, records, blocks)
    log_areas = np.array([[record._log_area] for record in records])
    return terms - log_areas * blocks.counts(records) if log_areas.any() else terms


def temporal_log_likelihood(fit: "Fit", records: Records, blocks: Blocks) -> np.ndarray:
    """For located events, that of their times in all the blocks, for each draw."""

    return _in_blocks(fit, "_temporal_log_probs", records, blocks, flat_draws(fit), False).sum(axis=(1, 2))


def _in_blocks(fit: "Fit", scores: str, records: Records, blocks: Blocks, draws: Draws, progress: Any) -> np.ndarray:
    def evaluate(process: Any, own: tuple[int, ...]) -> Any:
        return getattr(process, scores)(tuple(records[k] for k in own), blocks.of(own))

    parts = per_record(fit, records, draws, [blocks.shape[1]] * len(records), evaluate, progress)
    return np.concatenate([np.stack(part, axis=1) for part in parts])


def thinned_log_likelihood(fit: "Fit", records: Records, blocks: Blocks, factor: float) -> np.ndarray:
    """``block_log_likelihood`` for patterns, with the intensity times a factor."""
    empty = tuple(record.select(np.zeros(len(record), dtype=bool)) for record in records)
    integrals = (factor - 1) * block_log_likelihood(fit, empty, blocks) if factor != 1 else 0
    return block_log_likelihood(fit, records, blocks) + integrals + blocks.counts(records) * np.log(factor)


class OverDraws:
    """Like ``jax.vmap(function)``, for chunks of one shape.

    The function prepares its data in NumPy and then takes many small steps in JAX. Traced once, it does the first only
    once, and the steps are compiled together.
    """

    def __init__(self, function: Callable[..., Any], is_worth_compiling: bool) -> None:
        self.function = function
        self.is_worth_compiling = is_worth_compiling
        self.step: Hoisted | None = None
        self.has_run = False

    def __call__(self, *chunk: Any) -> Any:
        if self.is_worth_compiling and self.step is None:
            self.step = jax.device_put(hoist(self._with_data_concrete, *jax.tree.map(lambda rows: rows[0], chunk)))
        if self.step is None:
            return jax.vmap(self.function)(*chunk)
        compiled = functools.partial(_compiled(self.step.operations), self.step)
        parts = _parts(chunk)
        # The first call compiles, which the threads would each do.
        threads = self.has_run and len(parts) > 1
        results = run_each(lambda part: jax.device_get(compiled(*part)), parts, None, "", False, threads=threads)
        self.has_run = True
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *results)

    def _with_data_concrete(self, *draw: Any) -> Any:
        """What does not depend on the draw is computed at once, as it is under ``vmap``."""
        with jax.ensure_compile_time_eval():
            return self.function(*draw)


def _parts(chunk: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    """Equal parts, up to one for each core. Work that is on a thread already stays whole."""
    size = len(jax.tree.leaves(chunk)[0])
    most = cores() if threading.current_thread() is threading.main_thread() else 1
    length = size // max(n for n in range(1, most + 1) if size % n == 0)
    return [jax.tree.map(itemgetter(slice(first, first + length)), chunk) for first in range(0, size, length)]


@functools.lru_cache(maxsize=_MOST_KEPT)
def _compiled(operations: Hashable) -> Callable[..., Any]:
    """One draw after another, since one draw's arrays fit the processor's cache and a chunk's do not."""
    return jax.jit(lambda step, *chunk: jax.lax.map(lambda draw: step(*draw), chunk))
