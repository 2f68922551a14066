"""Derivatives by finite differences."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


def differences(function: Callable[[np.ndarray], Any], at: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Central differences, a row for each coordinate."""
    moves = zip(np.diag(steps), steps, strict=True)
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move, step in moves])


def hessian_from(gradient: Callable[[np.ndarray], np.ndarray], known: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """By forward differences of ``gradient(move)``, which is ``known`` for no move."""
    rows = [(gradient(move) - known) / step for move, step in zip(np.diag(steps), steps, strict=True)]
    hessian = np.reshape(rows, (len(steps), len(steps)))
    return (hessian + hessian.T) / 2


@dataclass(frozen=True)
class Stencil:
    """Central differences for a gradient and a Hessian."""

    steps: np.ndarray

    @property
    def offsets(self) -> np.ndarray:
        axes = np.diag(self.steps)
        moves = np.array([*axes, *(one + other for one, other in itertools.combinations(axes, 2))])
        return np.concatenate([np.zeros((1, len(axes))), moves, -moves])

    def derivatives(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        d, (up, down) = len(self.steps), np.split(values[1:], 2)
        with np.errstate(invalid="ignore"):
            bends, (rows, columns) = up + down - 2 * values[0], np.triu_indices(d, 1)
            hessian = np.diag(bends[:d])
            hessian[rows, columns] = hessian[columns, rows] = (bends[d:] - bends[rows] - bends[columns]) / 2
            return (up - down)[:d] / (2 * self.steps), hessian / np.outer(self.steps, self.steps)
