"""Coordinate systems, boundaries and missing pixels."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import ppmodels as pp

from twins import assert_same_fit, reloaded

LAND = shapely.Point(5000, 5000).buffer(4500)
CENTRES = 50 + 100 * np.arange(100.0)
X, Y = np.meshgrid(CENTRES, CENTRES, indexing="ij")
LONGITUDES, LATITUDES = np.arange(9, 17, 0.02), np.arange(58, 62, 0.02)
NORTHING = np.add.outer(0 * LONGITUDES, LATITUDES)


def slope(raster, data):
    return pp.fit(pp.Poisson(covariates={"z": raster}), data, "mle").params["coef"][0]


@pytest.fixture(scope="module")
def nests():
    return pp.Poisson(lambda x, y: 1e-5 * np.exp(2e-4 * y)).simulate({}, LAND)


def site(south, n, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"lon": rng.uniform(10, 11, n), "lat": south + rng.beta(2, 1, n)})
    return pp.Pattern.from_frame(frame, window=((10, 11), (south, south + 1)), project=True)


@pytest.mark.slow
@pytest.mark.parametrize("interpolation", ["nearest", "linear"])
def test_a_clipped_or_short_raster_is_filled_at_the_boundary(nests, interpolation):
    right = slope(pp.Raster(Y, CENTRES, CENTRES, interpolation=interpolation), nests)
    clipped = np.where(shapely.contains_xy(LAND, X, Y), Y, -9999.0)
    array = xr.DataArray(clipped, {"x": CENTRES, "y": CENTRES}, attrs={"_FillValue": -9999.0})
    for raster in (
        pp.Raster.from_xarray(array, interpolation=interpolation),
        pp.Raster(clipped, CENTRES, CENTRES, nodata=-9999, interpolation=interpolation),
        pp.Raster(Y[6:94], CENTRES[6:94], CENTRES, interpolation=interpolation),
    ):
        with pytest.warns(pp.ApproximationWarning, match="filled from the nearest pixel"):
            assert slope(raster, nests) == pytest.approx(right, rel=0.005)
    with pytest.raises(ValueError, match="give nodata=-9999"):
        pp.Raster(clipped, CENTRES, CENTRES)


def test_missing_pixels_inside_are_an_error(nests):
    for raster in (
        pp.Raster(np.where((X == 5050) & (Y == 5050), np.nan, Y), CENTRES, CENTRES),
        pp.Raster(Y[8:], CENTRES[8:], CENTRES),
    ):
        with pytest.raises(ValueError, match="whole window"):
            slope(raster, nests)


def test_points_on_a_slanted_edge_are_inside():
    coast = shapely.Point(505_000, 6_605_000).buffer(4500)
    corners = shapely.get_coordinates(coast)
    middles = (corners[1:] + corners[:-1]) / 2
    pattern = pp.Pattern(middles, coast)
    assert np.abs(pattern.points - middles).max() < 1e-5 and pattern.domain.contains(pattern.points).all()
    assert np.isfinite(pp.summaries.k_function(pattern, [500, 1000]).values).all()
    with pytest.raises(ValueError, match="outside the window"):
        pp.Pattern(middles + 0.01, coast)
    assert len(pp.Pattern(np.float32([[0.3, 0.1]]), ((0, 0.3), (0, 1)))) == 1


@pytest.mark.slow
def test_a_raster_is_brought_to_each_patterns_plane(tmp_path):
    degrees = pp.Raster(NORTHING, LONGITUDES, LATITUDES, crs=4326)
    south, north = site(58.5, 100), site(60.5, 800)

    def own_latitudes(pattern):
        inverse = pyproj.Proj(pattern.crs)
        return pattern.with_attributes(z=lambda x, y: inverse(x, y, inverse=True)[1])

    right = slope("z", [own_latitudes(south), own_latitudes(north)])
    array = xr.DataArray(NORTHING, {"lon": LONGITUDES, "lat": LATITUDES})
    for raster in (degrees, pp.Raster.from_xarray(array, project=south)):
        assert slope(raster, [south, north]) == pytest.approx(right, rel=0.005)
    fit = pp.fit(pp.Poisson(covariates={"z": raster}), [south, north], num_samples=10)
    assert_same_fit(reloaded(fit, tmp_path), fit)
    utm = north.to_crs(32632)
    assert utm.area == pytest.approx(1e6 * north.area, rel=0.005)
    assert slope(degrees, utm) == pytest.approx(slope(degrees, north), rel=0.005)
    with pytest.raises(ValueError, match="in degrees, and the pattern has no coordinate system"):
        slope(degrees, pp.Pattern(north.points, north.window))


def test_functions_of_the_coordinates_need_one_plane():
    south, north = site(58.5, 30), site(60.5, 30)
    for model in (pp.LGCP(), pp.Poisson(covariates=lambda x, y: y)):
        with pytest.raises(ValueError, match="different planes.*to_crs"):
            pp.fit(model, [south, north])
    with pytest.raises(ValueError, match="different planes"):
        pp.diagnostics.predictive_log_likelihood(pp.fit(model, south, "mle"), north)
    assert pp.fit(model, [south, north.to_crs(south.crs)], "mle").converged


def test_degrees_and_web_mercator_are_not_taken_as_planar():
    gpd = pytest.importorskip("geopandas")
    outline = gpd.GeoDataFrame(geometry=[shapely.box(500_000, 6_600_000, 510_000, 6_610_000)], crs=32633)
    points = gpd.GeoDataFrame(geometry=[shapely.Point(505_000, 6_605_000)], crs=32633)
    degrees = points.to_crs(4326).geometry
    with pytest.warns(UserWarning, match="projected to kilometres"):
        found = pp.Pattern.from_frame(pd.DataFrame({"X": degrees.x, "Y": degrees.y}), window=outline.to_crs(4326))
    assert found.area == pytest.approx(100, rel=0.002)
    with pytest.warns(UserWarning, match="3.89 times their size"):
        assert pp.Pattern.from_frame(points.to_crs(3857), window=outline).area == pytest.approx(1e8, rel=0.002)
    assert pp.Pattern.from_frame(points.to_crs(3857), window=outline, project=True).area == pytest.approx(
        100, rel=0.002
    )
    found = pp.Pattern.from_frame(pd.DataFrame({"lon": degrees.x, "lat": degrees.y}), window=outline)
    assert found.points[0] == pytest.approx([505_000, 6_605_000]) and found.crs == "EPSG:32633"
    with pytest.raises(ValueError, match=r"are off. Use .projected\(\)"):
        pp.fit(pp.Poisson(), pp.Pattern([], outline.to_crs(3857)))


@pytest.mark.parametrize(
    "window",
    [
        *(((west, east), (-32, -29)) for west, east in [(178, 182), (178, -178), (-182, -178)]),
        shapely.box(178, -32, 180, -29) | shapely.box(-180, -32, -178, -29),
    ],
    ids=str,
)
def test_a_window_across_the_date_line(window):
    quakes = pd.DataFrame({"lon": [179.5, -179.5], "lat": [-30, -30]})
    pattern = pp.Pattern.from_frame(quakes, window=window, project=True)
    assert np.diff(pattern.points[:, 0]) == pytest.approx(96.49, abs=0.05)
    longitudes = np.arange(-179.75, 180, 0.5)
    east = pp.Raster(np.outer(longitudes < 0, [1, 1]), longitudes, [-35, -25], crs=4326)
    fit = pp.Fit.from_params(pp.Poisson(covariates=east), pattern, {"intercept": 0.0, "coef": 1.0})
    assert fit.intensity(pattern.points).mean == pytest.approx([1, np.e])
