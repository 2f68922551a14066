"""Progress bars: shown in terminals and notebooks, never in a pipe, and only for slow work."""

import functools
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from ppmodels._core.threads import ignoring_warnings


@functools.cache
def _tqdm() -> Any:
    # Without ipywidgets tqdm falls back to a text bar, which is fine.
    with ignoring_warnings("IProgress not found"):
        from tqdm.auto import tqdm
    return tqdm


def progress_bar(label: str, total: int | None, show: bool | None) -> Any:
    """A tqdm bar. ``show=None`` decides from where the output goes, and heeds tqdm's ``TQDM_DISABLE``."""
    in_notebook = "ipykernel" in sys.modules
    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    visible = watched and not os.environ.get("TQDM_DISABLE") if show is None else show
    return _tqdm()(desc=label, total=total, disable=not visible, leave=False, delay=0 if show else 1)


def with_progress(items: Iterable[Any], label: str, total: int, show: bool | None = None) -> Iterator[Any]:
    with progress_bar(label, total, show) as bar:
        for item in items:
            yield item
            bar.update()
