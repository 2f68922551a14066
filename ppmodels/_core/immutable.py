"""Objects that cannot change after construction."""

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
