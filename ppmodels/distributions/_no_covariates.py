"""Stands for covariates where a process is built with none."""

from types import MappingProxyType
from typing import Any

import numpy as np


class _NoCovariates:
    width = 0
    functions: Any = MappingProxyType({})

    def features(self, at: np.ndarray) -> np.ndarray:
        return np.zeros((len(at), 0))

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return np.zeros(0)


NO_COVARIATES: Any = _NoCovariates()
