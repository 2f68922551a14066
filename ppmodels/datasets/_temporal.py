"""The bundled event sequences."""

from pathlib import Path

import numpy as np

from ppmodels.data import Events, Signal, read_events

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
