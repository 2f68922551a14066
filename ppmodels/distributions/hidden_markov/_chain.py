"""What the chain is in bins and in continuous time alike."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from ppmodels.distributions._process import PointProcess

# Stands for the log of 0. It can be added to, and multiplied by a count of 0, in single precision too.
NEVER = -1e30


def safe_log(values: Any, least: float = 0.0) -> jax.Array:
    is_positive = values > least
    return jnp.where(is_positive, jnp.log(jnp.where(is_positive, values, 1.0)), NEVER)


@jax.jit
def stationary(moves: Any) -> jax.Array:
    """From the chances or the rates of the moves between different states. The diagonal is not read.

    States are folded into the earlier ones with no subtraction (Grassmann, Taksar and Heyman), so a chain that seldom
    moves loses no digits. A trace of every move is added, so that one with closed classes has an answer too.
    """
    n = len(moves)
    index = np.arange(n)
    moves = moves * (1 - np.eye(n))
    moves = moves + 1e-30 * jax.lax.stop_gradient(jnp.where(moves.max() > 0, moves.max(), 1.0))

    def fold(moves: Any, last: Any) -> tuple[Any, Any]:
        leaving = jnp.where(index < last, moves[last], 0.0)
        entering = jnp.where(index < last, moves[:, last], 0.0) / leaving.sum()
        return moves + jnp.outer(entering, leaving), entering

    def unfold(shares: Any, step: Any) -> tuple[Any, None]:
        last, entering = step
        shares = shares.at[last].set(shares @ entering)
        return shares / shares.sum(), None

    entering = jax.lax.scan(fold, moves, index[1:], reverse=True)[1]
    return jax.lax.scan(unfold, jnp.eye(n, dtype=moves.dtype)[0], (index[1:], entering))[0]


def draw_index(chances: np.ndarray, rng: np.random.Generator) -> int:
    return int(rng.choice(len(chances), p=chances / chances.sum()))


class Switching(PointProcess):
    """Poisson channels whose ``rates[state, channel]`` follow a chain. ``moves`` is its matrix."""

    arg_constraints: ClassVar[dict[str, Any]] = {
        "rates": constraints.real_matrix,
        "moves": constraints.real_matrix,
        "initial": constraints.real_vector,
    }

    def __init__(self, rates: Any, moves: Any, initial: Any, name: str) -> None:
        super().__init__(validate_args=False)
        self.rates = rates if hasattr(rates, "shape") else np.asarray(rates, dtype=float)
        self.moves = moves if hasattr(moves, "shape") else np.asarray(moves, dtype=float)
        self.initial = initial
        if self.rates.ndim == 1:
            self.rates = self.rates[:, None]
        n = self.n_states = self.rates.shape[-2]
        self.n_channels = self.rates.shape[-1]
        if self.moves.shape[-2:] != (n, n) or (initial is not None and np.shape(initial)[-1:] != (n,)):
            raise ValueError(
                f"rates has {n} states, so {name} must have shape ({n}, {n}) and any initial ({n},); got "
                f"{self.moves.shape} and {np.shape(initial)}."
            )

    @property
    def first_chances(self) -> jax.Array:
        """Of each state, where a record starts."""
        return stationary(jnp.asarray(self.moves, float)) if self.initial is None else jnp.asarray(self.initial, float)

    @property
    def discrete_state(self) -> Any:
        return self
