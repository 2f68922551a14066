"""What a user's subclass changes in one of our classes."""

from collections.abc import Iterable


def built_in_base(cls: type) -> type:
    """The nearest of our classes that it derives from; itself, if it is ours."""
    return next(each for each in cls.__mro__ if each.__module__.startswith("ppmodels."))


def overridden(cls: type, names: Iterable[str]) -> list[str]:
    """Those of some members that are not that base's, whether by the class itself or through a mixin."""
    base = built_in_base(cls)
    return [name for name in names if getattr(cls, name, None) is not getattr(base, name, None)]
