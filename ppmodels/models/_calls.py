"""Calls of built-in models inside a user's function, as ``pp.fit`` comes to know of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpyro
from numpyro.primitives import Messenger

from ppmodels._core.unstable import numpyro_handlers
from ppmodels.data._replicates import Records

if TYPE_CHECKING:
    from ppmodels.models._model import Model


@dataclass
class Call:
    """A model as the user built it and as it was frozen, and what it sampled.

    Attributes:
        prefix: What enclosing scopes put before the names of its sites.
        is_plain: Whether no handler of the user's was in force.
        is_dry: Whether it should sample its parameters and observe nothing.
        scores_all: Whether it scores the records as they are, with nothing left out or binned.
        sites: Their full names.
    """

    given: "Model"
    frozen: "Model"
    records: Records
    prefix: str = ""
    is_plain: bool = True
    is_dry: bool = False
    scores_all: bool = True
    params: dict[str, Any] = field(default_factory=dict)
    sites: list[str] = field(default_factory=list)


class Listener(Messenger):
    """It must be the innermost handler when the user's function starts."""

    def __init__(self, is_dry: bool = False) -> None:
        super().__init__()
        self.is_dry = is_dry
        self.calls: list[Call] = []
        self.current: Call | None = None

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if self.current is not None and msg["type"] in ("sample", "deterministic"):
            self.current.sites.append(msg["name"])


@contextmanager
def announced(given: "Model", frozen: "Model", records: Records) -> Iterator[Call]:
    call = Call(given, frozen, records)
    listener = Listener()
    for handler in reversed(numpyro_handlers()):
        if isinstance(handler, Listener):
            listener = handler
            break
        if isinstance(handler, numpyro.plate):
            raise ValueError(
                f"{given!r} cannot be called under a plate. Call it under numpyro.handlers.scope for each record, or "
                "observe the records under the plate with a process from pp.distributions."
            )
        if isinstance(handler, numpyro.handlers.scope):
            call.prefix = f"{handler.prefix}{handler.divider}{call.prefix}"
        call.is_plain = False
    call.is_dry = listener.is_dry
    listener.calls.append(call)
    listener.current = call
    yield call
    listener.current = None
