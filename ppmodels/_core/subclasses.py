"""What a user's subclass changes in one of our classes."""

from collections.abc import Iterable


def built_in_base(cls: type) -> type:
    """The nearest of our classes that it derives from; itself, if it is ours."""
    return next(each for each in cls.__mro__ if each.__module__.startswith("ppmodels."))


def overridden(cls: type, names: Iterable[str]) -> list[str]:
    """Those of some members that are not that base's, whether by the class itself or through a mixin."""
    base = built_in_base(cls)
    return [name for name in names if getattr(cls, name, None) is not getattr(base, name, None)]


def check_overrides(cls: type) -> None:
    """Raise a TypeError if a user's class defines a method that ours has only in private, and so would never call."""
    base = built_in_base(cls)
    for name, member in vars(cls).items() if base is not cls else ():
        if callable(member) and not hasattr(base, name) and callable(getattr(base, f"_{name}", None)):
            raise TypeError(
                f"{cls.__name__} defines {name}, which is not part of {base.__name__}'s contract and would not be "
                "called. The manual's guide to extending lists what is."
            )
