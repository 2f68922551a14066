"""The values that programs write for a pixel that has none."""

import numpy as np

_USUAL_NODATA = (-999.0, -9999.0, -99999.0, -32767.0, -32768.0)


def check_nodata(values: np.ndarray) -> None:
    lowest = np.fmin.reduce(values, axis=None)
    if lowest not in _USUAL_NODATA and not -np.inf < lowest < -1e30:
        return
    others = values[values > lowest]
    if len(others) and others.min() - lowest > min(np.ptp(others), abs(lowest) / 2):
        raise ValueError(
            f"{np.sum(values == lowest)} pixels hold {lowest:g}, far below all the others. If that marks missing "
            f"values, give nodata={lowest:.8g}. If it is a true value, give nodata=np.nan."
        )
