"""A covariate on a grid of pixels."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.immutable import Immutable
from ppmodels.data._placing import edges_of, read_at, resampled
from ppmodels.data.core._clock import to_floats
from ppmodels.data.core._columns import coded
from ppmodels.data.core._crs import DEGREES, check_crs, crs_name, is_geographic
from ppmodels.data.core._rounding import single_precision_error
from ppmodels.data.io._rasters import check_nodata, pixels_of_xarray


class Raster(Immutable):
    """A function on the plane given by pixels: ``values[i, j]`` at the centre ``(x[i], y[j])``.

    A model reads it at a pattern's true places, if both know their systems. Missing pixels along the window's
    boundary take the nearest value, with a note. Those further inside are an error.

    Args:
        values: Shape ``(len(x), len(y))``. NaN or a mask marks a missing pixel. Text, such as classes of
            land use, is kept in ``labels``, and ``values`` then index those.
        x, y: The pixels' centres, rising or falling. The outer pixels reach half a step further.
        interpolation: ``"nearest"`` for a constant value on each pixel, or ``"linear"``. A place midway between
            two centres takes the pixel with the even index.
        crs: The coordinate system of ``x`` and ``y``, such as ``"EPSG:32633"``.
        nodata: A value that also marks a missing pixel.

    Example:
        >>> pp.Raster([[1, 2], [3, 4]], x=[0, 10], y=[0, 10])([8.0], [1.0])
        array([3.])
    """

    values: np.ndarray
    x: np.ndarray
    y: np.ndarray
    interpolation: str
    crs: str | None = None
    labels: tuple[str, ...] | None = None
    # What it was resampled from, which gives its values. Its own pixels lay out quadrature, and fill in the boundary.
    _original: "Raster | None" = None
    # How many pixels at the boundary of a window were filled in.
    _n_filled = 0

    def __init__(
        self,
        values: Any,
        x: Any,
        y: Any,
        *,
        interpolation: str = "nearest",
        crs: Any = None,
        nodata: float | None = None,
    ) -> None:
        check_choice("interpolation", interpolation, ("nearest", "linear"))
        values, labels = coded(values)
        if labels is not None and interpolation != "nearest":
            raise ValueError("Labels cannot be interpolated. Leave out interpolation=.")
        self._set(labels=labels)
        values = to_floats(np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else values, "values")
        axes = [to_floats(x, "x"), to_floats(y, "y")]
        for name, axis in zip("xy", axes, strict=True):
            if axis.ndim != 1 or len(axis) < 2 or not np.isfinite(axis).all() or len(np.unique(axis)) < len(axis):
                raise ValueError(f"{name} must be two or more distinct pixel centres, of shape (n,); got {axis.shape}.")
        shape = tuple(map(len, axes))
        if values.shape != shape:
            hint = " It looks transposed." if values.shape == shape[::-1] else ""
            raise ValueError(f"values must have shape (len(x), len(y)) = {shape}; got {values.shape}.{hint}")
        if nodata is None:
            check_nodata(values)
        else:
            values[np.isclose(values, to_floats(nodata, "nodata"), rtol=1e-7, atol=0)] = np.nan
        values = values[np.ix_(np.argsort(axes[0]), np.argsort(axes[1]))]
        self._set(
            values=values, x=np.sort(axes[0]), y=np.sort(axes[1]), interpolation=interpolation, crs=check_crs(crs)
        )

    @classmethod
    def from_xarray(
        cls,
        array: Any,
        *,
        x: str | None = None,
        y: str | None = None,
        project: Any = None,
        interpolation: str = "nearest",
        crs: Any = None,
        nodata: float | None = None,
    ) -> "Raster":
        """From a ``DataArray`` with two dimensions, in either order. Its no-data value and coordinate system are kept.

        Args:
            array: The values. Any other dimension must have length one.
            x, y: The dimensions. By default they have those names, or those of longitude and latitude.
            project: A pattern whose plane it is to be resampled on, or False to treat its coordinates as they are.
                An array in degrees that names no coordinate system needs this or ``crs``.
            interpolation, crs, nodata: As for ``Raster``.
        """
        pixels = pixels_of_xarray(array, x, y, nodata)
        crs = check_crs(crs) or pixels.crs
        given: Any = {"interpolation": interpolation, "nodata": None if nodata is None else np.nan}
        if project is False or (project is None and (crs or not pixels.says_degrees)):
            return cls(pixels.values, pixels.x, pixels.y, crs=None if project is False else crs, **given)
        if getattr(project, "crs", None) is None:
            raise ValueError(
                "The array is in degrees. Give a projected pattern as project=, crs=4326 to leave that to the model, "
                "or project=False to treat degrees as planar."
            )
        raster = cls(pixels.values, pixels.x, pixels.y, crs=crs or DEGREES, **given)
        return resampled(raster, project._region, project.crs)

    def __repr__(self) -> str:
        (x0, x1), (y0, y1) = (edges_of(axis)[[0, -1]] for axis in (self.x, self.y))
        plane = "" if self.crs is None else f", in {crs_name(self.crs)}"
        return f"Raster({len(self.x)} by {len(self.y)} pixels on [{x0:g}, {x1:g}] x [{y0:g}, {y1:g}]{plane})"

    def __call__(self, x: Any, y: Any) -> np.ndarray:
        """The values at some places, in its own coordinates."""
        x, y = np.broadcast_arrays(to_floats(x, "x"), to_floats(y, "y"))
        values = self._of_pixels(x, y)
        if self._original is None:
            return values
        true = read_at(self._original, np.column_stack([x.ravel(), y.ravel()]), str(self.crs)).reshape(x.shape)
        return np.where(np.isnan(true), values, true)

    def _of_pixels(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if is_geographic(self.crs):
            x = x - 360 * np.round((x - (self.x[0] + self.x[-1]) / 2) / 360)
        index = []
        for centres, at in ((self.x, x), (self.y, y)):
            low, high = edges_of(centres)[[0, -1]]
            slack = 1e-9 * (high - low) + 2 * single_precision_error(centres)
            outside = ~((at >= low - slack) & (at <= high + slack))
            if outside.any():
                raise ValueError(
                    f"{self!r} has no value at ({x[outside].flat[0]:g}, {y[outside].flat[0]:g}). Values are needed "
                    "over the whole window: extend the raster or shrink the window."
                )
            # Rounded, so that a tie between two pixels stays one in another unit.
            index.append(np.interp(at, centres, np.arange(len(centres))).round(9))
        if self.interpolation == "nearest":
            return self.values[np.rint(index[0]).astype(int), np.rint(index[1]).astype(int)]
        from scipy.ndimage import map_coordinates

        return map_coordinates(self.values, np.reshape(index, (2, -1)), order=1, mode="nearest").reshape(x.shape)

    def _breaks(self, axis: int) -> np.ndarray:
        centres = (self.x, self.y)[axis]
        return edges_of(centres) if self.interpolation == "nearest" else centres
