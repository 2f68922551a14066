"""Objects that cannot change after construction."""

import contextlib
import inspect
from typing import Any, Self

import numpy as np


class Immutable:
    """Constructors set attributes through ``_set``; ``_replace`` gives a changed copy."""

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one to change {name!r}.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _set(self, **attributes: Any) -> None:
        for value in attributes.values():
            for each in value.values() if isinstance(value, dict) else [value]:
                if isinstance(each, np.ndarray):
                    each.flags.writeable = False
        self.__dict__.update(attributes)

    def _replace(self, **attributes: Any) -> Self:
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__)
        copy._set(**attributes)
        return copy


class Remade(Immutable):
    """It remembers its constructor's arguments, which is how it is saved."""

    _recipe: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        made = super().__new__(cls)
        with contextlib.suppress(TypeError):  # the constructor will say what is wrong
            given = list(inspect.signature(cls.__init__).bind_partial(made, *args, **kwargs).arguments.items())[1:]
            made._set(_recipe={name: _copied(value) for name, value in given})
        return made


def _copied(value: Any) -> Any:
    return value.copy() if isinstance(value, dict | list | np.ndarray) else value
