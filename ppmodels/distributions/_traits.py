"""What kind of process a process is."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from ppmodels.data import Events
from ppmodels.data._record import Record

# Several processes have these together only if each has. Any other trait is theirs if one has it.
_OF_ALL = "has_likelihood", "has_intensity", "has_places", "is_cox", "is_uniform", "is_vectorised"


@dataclass(frozen=True)
class Traits:
    """The defaults are safe for any process of events in time.

    Attributes:
        kinds: The data objects that it describes.
        has_memory: Whether the intensity depends on earlier events.
        has_state: Whether a hidden state moves from bin to bin. See ``PointProcess.hidden_state``.
        has_likelihood: Whether ``log_prob`` can be computed, and is the true one.
        has_intensity: Whether the intensity has a closed form.
        has_events, has_signals: Which of a record's outputs it describes.
        has_places: Whether it can describe where located events are. If not, it spreads them evenly.
        is_cox: Whether it is Poisson given a draw, so that a random thinning splits it into independent parts.
        is_uniform: Whether, given their number, the points are independent and uniform.
        is_binary: Whether a bin records only that some event happened.
        is_local: Whether it holds latent variables that are known for the fitted window alone.
        is_vectorised: Whether its intensity is written in JAX, and so takes many draws at once.
        bin_width: The width of the bins that it puts events in, if it does.
        marks: The name of the marks that its likelihood is also of, if any.
    """

    kinds: tuple[type[Record], ...] = (Events,)
    has_memory: bool = True
    has_state: bool = False
    has_likelihood: bool = True
    has_intensity: bool = True
    has_events: bool = True
    has_signals: bool = False
    is_cox: bool = False
    is_uniform: bool = False
    is_binary: bool = False
    is_local: bool = False
    is_vectorised: bool = True
    bin_width: float | None = None
    marks: str | None = None
    has_places: bool = False

    @classmethod
    def joint(cls, parts: Sequence["Traits"]) -> "Traits":
        """Of independent processes, each for records of its own."""
        joint = {each.name: [getattr(part, each.name) for part in parts] for each in fields(cls)}
        found: Any = {
            name: all(own) if name in _OF_ALL else next(filter(None, own), own[0]) for name, own in joint.items()
        }
        found["kinds"] = tuple(kind for kind in parts[0].kinds if all(kind in each.kinds for each in parts))
        return cls(**found)
