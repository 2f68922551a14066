"""Functions of time, of place or of both, on the places ``(t, x, y)`` of located events."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels.domains._grid import AxisPlan

_NAMES = ("t", "x", "y")
_BY_COUNT = {1: (0,), 2: (1, 2), 3: (0, 1, 2)}
_PANELS = {1: 100, 2: 16, 3: 8}


@dataclass(frozen=True)
class OnAxes:
    """A function that takes some of ``t, x, y``."""

    function: Callable[..., Any]
    axes: tuple[int, ...]

    def __call__(self, *coordinates: Any, **params: Any) -> Any:
        own = [coordinates[axis] for axis in self.axes] if len(coordinates) == len(_NAMES) else coordinates
        return self.function(*own, **params)

    @property
    def __name__(self) -> str:
        return getattr(self.function, "__name__", "function")


def on_axes(function: Callable[..., Any], keywords: tuple[str, ...] = ()) -> OnAxes:
    """One argument is ``t``, two are ``x, y``, and three are ``t, x, y``.

    Arguments that have those names may come in any order. ``keywords`` are arguments that are no coordinates.
    """
    if isinstance(function, OnAxes):
        return function
    names = [name for name in _required(function) if name not in keywords]
    if len(names) > 1 and set(names) <= set(_NAMES):
        return OnAxes(function, tuple(map(_NAMES.index, names)))
    if len(names) not in _BY_COUNT:
        raise ValueError(
            f"For events with locations, a function takes (t), (x, y) or (t, x, y), and a prior for any other "
            f"argument. {getattr(function, '__name__', 'This one')} takes ({', '.join(names)})."
        )
    return OnAxes(function, _BY_COUNT[len(names)])


def _required(function: Callable[..., Any]) -> list[str]:
    if hasattr(function, "nin"):  # a NumPy ufunc
        return [f"x{k}" for k in range(function.nin)]
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return list(_NAMES)
    if any(each.kind == each.VAR_POSITIONAL for each in arguments):
        return list(_NAMES)
    return [each.name for each in arguments if each.default is each.empty and each.kind != each.VAR_KEYWORD]


def plans_on(axes: tuple[int, ...], bounds: np.ndarray) -> list[AxisPlan]:
    """For a smooth function of those axes. The more it has, the fewer nodes each can take."""
    panels = _PANELS[len(axes)]
    return [AxisPlan(scale=float(np.ptp(side)) / panels) if k in axes else AxisPlan() for k, side in enumerate(bounds)]


def is_apart(plans: list[AxisPlan]) -> bool:
    """Whether a function with these plans is of time alone, or of place alone."""
    time, *space = (plan != AxisPlan() for plan in plans)
    return not (time and any(space))
