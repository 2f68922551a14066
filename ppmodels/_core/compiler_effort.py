"""How hard XLA works on a program. On small arrays, compiling takes far longer than running."""

import math
import os
from typing import Any

# Of numbers in a program's arguments.
_SMALL = 100_000
# XLA's older code generator takes half the time, and on small arrays its code is as quick.
_OPTION = "xla_cpu_use_fusion_emitters"


def lighten(module: Any, options: Any) -> bool:
    """Change the options of a small program, unless its author or the user has chosen them. True if it did."""
    if options.env_option_overrides or _OPTION in os.environ.get("XLA_FLAGS", ""):
        return False
    arguments = module.body.operations[0].type.inputs
    if sum(math.prod(each.shape) for each in arguments) > _SMALL:
        return False
    options.env_option_overrides = [(_OPTION, False)]
    return True


def restore(options: Any) -> None:
    options.env_option_overrides = []
