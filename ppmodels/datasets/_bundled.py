"""The bundled event sequences and point patterns.

The patterns all come from the R package spatstat.data 3.0-0 (Baddeley, Turner and Rubak). That package is under the
GPL, version 2 or later, and states no separate terms for these data.
"""

from pathlib import Path

import numpy as np

from ppmodels.data import Events, Pattern, Signal, read_events, read_pattern

FILES = Path(__file__).parent / "files"


def ridgecrest() -> Events:
    """829 earthquakes of magnitude 2.5 and up, in one week of the July 2019 Ridgecrest sequence.

    Times are days from 2019-07-06 03:20 UTC, just after the magnitude 7.1 main shock, which is not included.
    The source does not state its query window, so this one is our choice. A few events are far from
    Ridgecrest. Marks: ``magnitude``, ``longitude``, ``latitude`` and ``depth`` (km).

    Credit: US Geological Survey, ANSS Comprehensive Catalog (ComCat). Origin: the sample catalogue of
    pyCSEP 0.8.0 (BSD-3-Clause, University of Southern California; notice in ``files/LICENSE.pycsep.txt``).

    Example:
        >>> len(pp.datasets.ridgecrest())
        829
    """
    return read_events(
        FILES / "ridgecrest.csv",
        window=("2019-07-06T03:20:00", "2019-07-13T03:20:00"),
        marks={"magnitude": "M", "longitude": "lon", "latitude": "lat", "depth": "depth"},
        unit="D",
    )


def coal() -> Events:
    """191 British coal-mine explosions with ten or more deaths, in decimal years on (1851, 1963).

    Two share a date. The documented record runs from 15 March 1851 to 22 March 1962.

    Credit: Jarrett (1979), Biometrika 66, by way of Hand et al. (1994). Origin: ``coal`` in the R package
    boot 1.3-28.1 (Canty and Ripley), whose licence is "Unlimited".
    """
    return read_events(FILES / "coal.csv", window=(1851, 1963), unit="year")


def grasshopper() -> Events:
    """929 spikes of a grasshopper auditory receptor over 10 s, on a 0.1 ms grid. Strongly refractory.

    Credit: Rokem, Watzl, Gollisch, Stemmler, Herz and Samengo, Journal of Neurophysiology (2006).
    Origin: nitime 0.12.1 (BSD-3-Clause; notice in ``files/LICENSE.nitime.txt``).
    """
    return read_events(FILES / "grasshopper_spikes.csv", window=(0, 10), unit="s")


def grasshopper_stimulus() -> Signal:
    """The amplitude of the sound played during ``grasshopper()``, averaged in 1 ms bins. Same credit."""
    times, values = np.loadtxt(FILES / "grasshopper_stimulus.csv", delimiter=",", skiprows=1, unpack=True)
    return Signal(times, values, interpolation="previous")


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
