"""Matrices of distances between 500 trains of 200 spikes on (0, 10)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from harness import measure, target

Side = Callable[[], dict[str, Any]]
TAU = 0.05
TRAINS = np.sort(np.random.default_rng(0).uniform(0, 10, (500, 200)))


def ppmodels_matrix(trains: np.ndarray, method: str) -> Side:
    import ppmodels as pp

    events = [pp.Events(each, (0, 10)) for each in trains]
    return lambda: {"matrix": pp.distances.pairwise(events, method, tau=TAU)}


def elephant_matrix(trains: np.ndarray, method: str) -> Side:
    import neo
    import quantities
    from elephant import spike_train_dissimilarity as peer

    spikes, tau = [neo.SpikeTrain(each, 10, "s") for each in trains], TAU * quantities.s
    if method == "van_rossum":
        return lambda: {"matrix": peer.van_rossum_distance(spikes, tau, sort=False) / np.sqrt(2)}
    return lambda: {"matrix": peer.victor_purpura_distance(spikes, 1 / tau, sort=False)}


def pyspike_matrix(trains: np.ndarray) -> Side:
    import pyspike
    import pyspike.cython.cython_distances  # fails if its compiled code is missing

    spikes = [pyspike.SpikeTrain(each, (0, 10)) for each in trains]
    return lambda: {"matrix": pyspike.isi_distance_matrix(spikes)}


def study_elephant() -> None:
    """Van Rossum for all, and Victor-Purpura for 40."""
    for method, trains, least in (("van_rossum", TRAINS, 20), ("victor_purpura", TRAINS[:40], 1)):
        ours, peer = (
            measure(ppmodels_matrix, trains, method),
            measure(elephant_matrix, trains, method, peer=True, repeats=1),
        )
        target("largest difference", np.abs(ours.answer["matrix"] - peer.answer["matrix"]).max(), high=1e-6)
        target(f"{method}, times faster", peer.warm / ours.warm, low=least)


def study_interval() -> None:
    """The interval distance. The peer treats the end gaps otherwise, so agreement is checked with spikes there."""
    ours, peer = measure(ppmodels_matrix, TRAINS, "interval"), measure(pyspike_matrix, TRAINS, peer=True, repeats=3)
    target("interval, times faster", peer.warm / ours.warm, low=2)
    closed = np.column_stack([np.zeros(20), TRAINS[:20], np.full(20, 10)])
    theirs = measure(pyspike_matrix, closed, peer=True, repeats=0).answer["matrix"]
    target("largest difference", np.abs(ours.answer["matrix"][:20, :20] - theirs).max(), high=1e-9)
