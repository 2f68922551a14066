"""``expm(generator * length)`` for many lengths at once, with any number of derivatives.

Each length is written in base 256, and the exponentials of its digits come from tables. Every matrix on the way has no
negative entry, so small entries keep their digits; and each is held beside the log of a scale, so none underflows.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels.distributions.hidden_markov._chain import safe_log

_PLACES = 4
_BITS = 8
_TERMS = 14
# The second derivative of the log of a smaller entry would overflow.
_LEAST_ENTRY = 1e-100


class Lengths(NamedTuple):
    """Each is ``unit * (digits @ 256**place + fraction)``."""

    digits: Any
    fraction: Any
    unit: Any
    whole: Any

    @classmethod
    def of(cls, lengths: np.ndarray) -> Self:
        unit = 2.0 ** (np.frexp(lengths.max())[1] - _PLACES * _BITS)
        fraction, whole = np.modf(lengths / unit)
        digits = whole.astype(np.int64)[..., None] >> (_BITS * np.arange(_PLACES))
        return cls(digits.astype(np.uint8), fraction, np.float64(unit), lengths)


class Scaled(NamedTuple):
    matrix: Any
    log_scale: Any

    def __matmul__(self, other: "Scaled") -> "Scaled":
        matrix = _product(self.matrix, other.matrix)
        scale = jax.lax.stop_gradient(jnp.maximum(matrix.max(axis=(-2, -1)), _LEAST_ENTRY))
        return Scaled(matrix / scale[..., None, None], self.log_scale + other.log_scale + jnp.log(scale))

    def where(self, chosen: Any, other: "Scaled") -> "Scaled":
        matrix = jnp.where(chosen[..., None, None], self.matrix, other.matrix)
        return Scaled(matrix, jnp.where(chosen, self.log_scale, other.log_scale))


def _product(one: Any, other: Any) -> jax.Array:
    """For stacks of tiny matrices this is far quicker than ``@``."""
    return jnp.sum(one[..., :, :, None] * other[..., None, :, :], axis=-2)


def _tables(shifted: Any, shift: Any, unit: Any) -> Scaled:
    """By place and digit."""
    eye = jnp.eye(len(shifted), dtype=shifted.dtype)
    lengths = unit * 2.0 ** np.arange(_PLACES * _BITS)
    is_short = (lengths * shifted.sum(axis=1).max() < 0.5) | (lengths == unit)
    short = jnp.where(is_short, lengths, 0.0)[:, None, None] * shifted

    def add_term(total: Any, k: Any) -> tuple[Any, None]:
        return eye + _product(short, total) / k, None

    series = jax.lax.scan(add_term, eye + 0 * short, np.arange(_TERMS, 0, -1))[0]

    def double(half: Scaled, step: tuple[Scaled, Any]) -> tuple[Scaled, Scaled]:
        whole = step[0].where(step[1], half @ half)
        return whole, whole

    powers = jax.lax.scan(double, Scaled(eye, 0 * shift), (Scaled(series, -shift * lengths), is_short))[1]
    by_bit = jax.tree.map(lambda each: each.reshape(_PLACES, _BITS, 1, *each.shape[1:]).swapaxes(0, 1), powers)

    def multiply(table: Scaled, step: tuple[Scaled, Any]) -> tuple[Scaled, None]:
        return (table @ step[0]).where(step[1], table), None

    has_bit = (np.arange(2**_BITS) >> np.arange(_BITS)[:, None]) % 2 == 1
    ones = Scaled(jnp.broadcast_to(eye, (_PLACES, 2**_BITS, *eye.shape)), jnp.zeros((_PLACES, 2**_BITS), eye.dtype))
    return jax.lax.scan(multiply, ones, (by_bit, has_bit))[0]


def log_exponentials(generator: Any, lengths: Lengths) -> jax.Array:
    """The log of each entry, shaped ``(*lengths, states, states)``. Off its diagonal, no entry may be negative."""
    eye = np.eye(len(generator), dtype=bool)
    shift = jax.lax.stop_gradient(-jnp.diag(generator).min())
    shifted = generator + shift * eye
    tables = _tables(shifted, shift, lengths.unit)
    rest = (lengths.unit * lengths.fraction)[..., None, None]
    total = Scaled(eye + rest * shifted + rest**2 / 2 * (shifted @ shifted), -shift * rest[..., 0, 0])
    for place in range(_PLACES):
        digits = lengths.digits[..., place].astype(int)
        total = total @ Scaled(tables.matrix[place][digits], tables.log_scale[place][digits])
    logs = safe_log(total.matrix, _LEAST_ENTRY) + total.log_scale[..., None, None]
    # Never to leave a state is one way to end in it, and under a chain that cannot go back it is the only one.
    staying = lengths.whole[..., None, None] * generator
    return jnp.where(eye & (total.matrix <= _LEAST_ENTRY), staying, logs)
