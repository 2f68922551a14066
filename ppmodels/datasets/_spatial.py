"""The bundled point patterns.

All come from the R package spatstat.data 3.0-0 (Baddeley, Turner and Rubak). That package is under the GPL, version 2
or later, and states no separate terms for these data.
"""

from ppmodels.data import Pattern, read_pattern
from ppmodels.datasets._temporal import FILES


def redwood() -> Pattern:
    """62 redwood seedlings and saplings, clustered, in a unit square of roughly 63 feet.

    Credit: field data of Strauss (1975), Biometrika 62; this subset by Ripley (1977), JRSS B 39. Origin: spatstat.data.

    Example:
        >>> pp.datasets.redwood()
        Pattern(62 points on [0, 1] x [-1, 0])
    """
    return read_pattern(FILES / "redwood.csv", window=((0, 1), (-1, 0)))


def cells() -> Pattern:
    """42 cell centres, regularly spaced, rescaled to the unit square.

    Credit: F. H. C. Crick and B. D. Ripley; Ripley (1977), JRSS B 39. Origin: spatstat.data.
    """
    return read_pattern(FILES / "cells.csv", window=((0, 1), (0, 1)))


def swedishpines() -> Pattern:
    """71 pines in a plot of 9.6 by 10 m, in units of 0.1 m.

    Credit: Strand (1972); used by Ripley (1981), Spatial Statistics. Origin: spatstat.data.
    """
    return read_pattern(FILES / "swedishpines.csv", window=((0, 96), (0, 100)))


def longleaf() -> Pattern:
    """584 longleaf pines in a plot of 200 by 200 m. Mark: ``diameter`` at breast height, in cm.

    Credit: Platt, Evans and Rathbun (1988), American Naturalist 131. Origin: spatstat.data.
    """
    return read_pattern(FILES / "longleaf.csv", window=((0, 200), (0, 200)), marks={"diameter": "mark"})


def amacrine() -> Pattern:
    """294 amacrine cells of types ``"on"`` and ``"off"``, in units of 662 micrometres.

    Credit: Austin Hughes; Diggle (1986), Journal of Neuroscience Methods 18. Origin: spatstat.data.
    """
    return read_pattern(FILES / "amacrine.csv", window=((0, 1.6012084592145), (0, 1)), type="mark")
