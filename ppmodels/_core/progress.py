"""Progress bars: shown in terminals and notebooks, never in a pipe, and only for slow work."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any


def progress_bar(label: str, total: int | None, show: bool | None) -> Any:
    """A tqdm bar. ``show=None`` decides from where the output goes, and heeds tqdm's ``TQDM_DISABLE``."""
    in_notebook = "ipykernel" in sys.modules
    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    visible = watched and not os.environ.get("TQDM_DISABLE") if show is None else show
    with warnings.catch_warnings():
        # Without ipywidgets tqdm falls back to a text bar, which is fine.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm
    return tqdm(desc=label, total=total, disable=not visible, leave=False, delay=0 if show else 1)


def with_progress(items: Iterable[Any], label: str, total: int) -> Iterator[Any]:
    with progress_bar(label, total, None) as bar:
        for item in items:
            yield item
            bar.update()
