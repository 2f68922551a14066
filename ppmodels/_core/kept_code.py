"""Compiled JAX code, kept on disk between processes.

JAX's own cache is a setting of the whole process, which is the user's to make, and its keys leave out the processor.
So the one function through which JAX compiles is wrapped instead, and outside our entry points the wrapper only
passes the call on. The key is a digest of the very program that is compiled, so no change to the library or to a
user's function can meet stale code. If a JAX has no such function, everything is compiled as usual.
"""

import functools
import hashlib
import platform
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from ppmodels._core import compiler_effort, disk
from ppmodels._core.threads import cores

# Larger code holds a user's data as constants, and is not likely to be wanted again.
_LARGEST = 20_000_000

_is_ours: ContextVar[bool] = ContextVar("is_ours", default=False)
_lock = threading.Lock()


@contextmanager
def keeping_code() -> Iterator[None]:
    """Within it, what this thread compiles is looked for on disk, and put there."""
    with _lock:
        _wrap_compiler()
    token = _is_ours.set(True)
    try:
        yield
    finally:
        _is_ours.reset(token)


@functools.cache
def _wrap_compiler() -> None:
    with suppress(ImportError, AttributeError):
        from jax._src import compiler

        compiler.backend_compile_and_load = _with_less_effort(_with_disk(compiler.backend_compile_and_load))


def _with_less_effort(compile_and_load: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(compile_and_load)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        options = None
        if _is_ours.get():
            with suppress(Exception):
                options = _lightened(*args, **kwargs)
        if options is not None:
            # Another version of XLA may not know the option. Any real error comes again below.
            with suppress(Exception):
                return compile_and_load(*args, **kwargs)
            compiler_effort.restore(options)
        return compile_and_load(*args, **kwargs)

    return wrapped


def _lightened(backend: Any, module: Any, executable_devices: Any, options: Any, host_callbacks: Any) -> Any:
    """The options, if they were changed."""
    return options if backend.platform == "cpu" and compiler_effort.lighten(module, options) else None


def _with_disk(compile_and_load: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(compile_and_load)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        folder = disk.cache_folder() if _is_ours.get() else None
        key = None
        if folder is not None:
            with suppress(Exception):
                key = _key(*args, **kwargs)
        if folder is None or key is None:
            return compile_and_load(*args, **kwargs)
        stored = disk.read(folder, key)
        if stored is not None:
            with suppress(Exception):
                return _loaded(stored, *args, **kwargs)
        executable = compile_and_load(*args, **kwargs)
        with suppress(Exception):
            code = executable.serialize()
            if len(code) <= _LARGEST:
                disk.write(folder, key, code)
        return executable

    return wrapped


def _key(backend: Any, module: Any, executable_devices: Any, options: Any, host_callbacks: Any) -> str | None:
    """None for code that calls back to Python, whose functions live in this process alone."""
    from jax._src import cache_key

    if host_callbacks or backend.platform != "cpu":
        return None
    # It covers the program, the version of jaxlib, the compiler's options and XLA_FLAGS.
    program = cache_key.get(module, np.array(list(executable_devices)), options, backend)
    return hashlib.sha256(f"{program} {_processor()}".encode()).hexdigest()


def _loaded(code: bytes, backend: Any, module: Any, executable_devices: Any, options: Any, host_callbacks: Any) -> Any:
    return backend.deserialize_executable(code, executable_devices, options)


@functools.cache
def _processor() -> str:
    """Its instructions and how many cores are ours, since the machines of a cluster share their home folders."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        described = sorted({line for line in lines if line.startswith(("flags", "Features", "model name"))})
    except OSError:
        described = [platform.node(), platform.processor()]
    return f"{platform.platform()} {described} {cores()}"
