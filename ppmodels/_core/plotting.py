"""The look that all plots share. Matplotlib is imported only when one is drawn."""

from typing import Any

MODEL_COLOUR = "#1f6fb2"
DATA_COLOUR = "#222222"
ALERT_COLOUR = "#c0392b"


def axes(ax: Any = None, size: tuple[float, float] = (7.0, 3.6)) -> Any:
    """The given axes, or new ones."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(n: int, size: tuple[float, float] = (4.2, 3.8)) -> tuple[Any, list[Any]]:
    """A figure with ``n`` axes in rows of up to three."""
    import matplotlib.pyplot as plt

    columns = min(n, 3)
    rows = -(-n // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(n)]


def plain(text: Any) -> str:
    """A user's text, escaped so that Matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")
