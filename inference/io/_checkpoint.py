"""The state of some Markov chains in a file, so that a run that was killed goes on as if it had not been."""

import dataclasses
import hashlib
import io
import json
import os
import threading
import time
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ppmodels._core.digest import UNKNOWN
from ppmodels._core.disk import write_whole
from ppmodels.data._replicates import Records
from ppmodels.inference.core._compilation import is_own_program, prior_program, program_digest
from ppmodels.inference.io._codec import Decoder, Encoder
from ppmodels.inference.io._objects import ObjectEncoder
from ppmodels.inference.io._witness import witness
from ppmodels.models import Model
from ppmodels.parameters._parameter import Parameter

# It rises whenever a sampler or its state changes.
_FORMAT = 3


class _StateEncoder(Encoder):
    def _other(self, value: Any, path: str) -> Any:
        fields = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        return {"is": "state", "class": type(value).__name__, "fields": self(fields)}


class _StateDecoder(Decoder):
    """It makes only the classes that a sampler's own first state is made of."""

    def __init__(self, arrays: Any, template: Any) -> None:
        super().__init__(arrays)
        self.kinds, waiting = dict[str, Any](), [template]
        while waiting:
            if dataclasses.is_dataclass(value := waiting.pop()):
                self.kinds[type(value).__name__], value = type(value), list(vars(value).values())
            waiting += value if isinstance(value, list | tuple) else []

    def _other(self, node: dict[str, Any]) -> Any:
        return self.kinds[node["class"]](**self(node["fields"]))


def _own_code(model: Model, records: Records) -> str:
    """What a user's functions compute, as text that is the same in every process."""
    params = {each.name: _some_value(each) for each in model.parameters} | model.fixed()
    text = " ".join(f"{value:.6g}" for value in witness(model, records, params))
    if is_own_program(model):
        digest = program_digest(prior_program(model, records))
        text += "" if digest.startswith(UNKNOWN) else digest
    return text


def _some_value(parameter: Parameter) -> np.ndarray:
    """In its range, with no two entries alike and none zero, so that every term counts."""
    shares = np.linspace(0.1, 0.2, int(np.prod(parameter.shape))).reshape(parameter.shape)
    lower = parameter.lower if parameter.lower > -np.inf else min(0, parameter.upper - 1)
    return lower + shares * min(1, parameter.upper - lower)


class Checkpoint:
    """For each run of chains within a fit, and each chain: the iterations done, the state, and the rows so far."""

    def __init__(self, path: str | os.PathLike[str], every: float, job: Any) -> None:
        """``job`` is everything that the draws depend on, with the model and its records first."""
        encode = ObjectEncoder()
        digest = hashlib.sha256(json.dumps(encode(job, "model")).encode())
        for array in encode.arrays.values():
            digest.update(array.tobytes())
        if encode.gaps:
            digest.update(_own_code(*job[:2]).encode())
        self.path, self.every, self.fingerprint = Path(path), every, digest.hexdigest()
        self._lock, self._written, self._runs = threading.Lock(), time.monotonic(), Counter[int]()
        self._stored: dict[str, Any] = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._chains: dict[str, Any] = {}
        if self.path.exists():
            self._read()
        else:
            self._write()

    def _read(self) -> None:
        try:
            with self.path.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
                self._arrays = dict(stored)
            manifest = json.loads(self._arrays["manifest"].tobytes())
            version, job, self._stored = manifest["format"], manifest["job"], manifest["chains"]
        except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError):
            raise ValueError(f"{self.path.name} is not a whole checkpoint. Delete it, or name another file.") from None
        if version != _FORMAT:
            raise ValueError(
                f"{self.path.name} is the checkpoint of another release, whose samplers differ. Finish the run with "
                "that release and save the fit, which opens here; or name another file."
            )
        if job != self.fingerprint:
            raise ValueError(
                f"{self.path.name} is the checkpoint of another run: its model, data, seed or options differ. Delete "
                "it, or name another file."
            )

    def resumed(self, states: list[Any], seed: int) -> tuple[str, list[Any]]:
        """Begin the next run of chains with this seed: its name, and each chain's progress, if it has any."""
        with self._lock:
            decode = _StateDecoder(self._arrays, states)
            self._chains |= {key: decode(node) for key, node in self._stored.items() if key not in self._chains}
            self._runs[seed] += 1
            run = f"{seed}.{self._runs[seed]}"
            return run, [self._chains.get(f"{run}.{k}", (0, state, [])) for k, state in enumerate(states)]

    def record(self, run: str, chain: int, progress: tuple[int, Any, list[Any]], is_last: bool) -> None:
        with self._lock:
            self._chains[f"{run}.{chain}"] = progress
            if is_last or time.monotonic() - self._written >= self.every:
                self._write()

    def _write(self) -> None:
        encode = _StateEncoder()
        manifest = {
            "format": _FORMAT,
            "job": self.fingerprint,
            "chains": {k: encode(v) for k, v in self._chains.items()},
        }
        arrays: Any = encode.arrays | {"manifest": np.frombuffer(json.dumps(manifest).encode(), np.uint8)}
        content = io.BytesIO()
        np.savez(content, **arrays)
        write_whole(self.path, content.getbuffer())
        self._written = time.monotonic()
