"""Stands for covariates and inputs where a process is built with none."""

from types import MappingProxyType
from typing import Any

import numpy as np


class _NoCovariates:
    width = 0
    is_stepped = True
    functions: Any = MappingProxyType({})

    def record_key(self, record: Any) -> None:
        return None

    def for_record(self, record: Any) -> "_NoCovariates":
        return self

    def features_in(self, records: Any, at: Any) -> np.ndarray:
        return np.zeros((sum(map(len, at)), 0))

    def features(self, at: np.ndarray) -> np.ndarray:
        return np.zeros((len(at), 0))

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return np.zeros(0)


class _NoInputs:
    names = ()

    def of(self, record: Any) -> tuple[()]:
        return ()

    def check_covers(self, record: Any, lags: tuple[float, float]) -> None:
        pass


NO_COVARIATES: Any = _NoCovariates()
NO_INPUTS: Any = _NoInputs()
