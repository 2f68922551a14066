"""Data from other libraries' objects."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import ppmodels as pp

DEGREES = ((10, 12), (59, 61))


def test_frames_keep_their_types_and_name_bad_rows():
    frame = pd.DataFrame(
        {"Time": [2.0, 1.0], "cell": pd.Categorical(["b", "b"], ["b", "a"]), "ok": [True, False]}, ["p", "q"]
    )
    events = pp.Events.from_frame(frame, window=(0, 3), channel="cell", marks="ok")
    assert events.channel_names == ("b", "a") and events.marks["ok"].tolist() == [False, True]
    with pytest.raises(ValueError, match="row q: column 'Time' holds 'nan'"):
        pp.Events.from_frame(frame.assign(Time=[1, np.nan]), window=(0, 3))
    dated = pd.DataFrame({"size": [3]}, pd.to_datetime(["2020-01-02"]))
    assert pp.Events.from_frame(dated, window=("2020-01-01", "2020-01-03")).times == 1


def test_lists_of_arrays():
    events = pp.Events.from_trains({"z": [3, 1], "silent": [], "a": [2]}, (0, 4))
    assert events.channel_names == ("z", "silent", "a") and events.channels.tolist() == ["z", "a", "z"]
    with pytest.raises(ValueError, match="Train 0 must be an array"):
        pp.Events.from_trains([1.0, 2.0], (0, 4))


def test_neo():
    import neo

    trains = [neo.SpikeTrain([500, 1500], 2000, "ms", name="a"), neo.SpikeTrain([1.0], 2, "s", name="b")]
    events = pp.Events.from_neo(trains)
    assert events.times.tolist() == [0.5, 1, 1.5] and events.window == (0, 2) and events.channel_names == ("a", "b")
    assert pp.Events.from_neo(trains[1], unit="ms").times.tolist() == [1000]
    with pytest.raises(ValueError, match="t_stop"):
        pp.Events.from_neo([trains[0], neo.SpikeTrain([1.0], 3, "s")])


def test_pynapple():
    import pynapple as nap

    support = nap.IntervalSet([0, 10], [5, 15])
    group = nap.TsGroup({3: nap.Ts(np.array([1.0, 11, 12])), 7: nap.Ts(np.array([2.0, 4]))}, time_support=support)
    first, second = pp.Events.from_pynapple(group)
    assert first.channels.tolist() == [3, 7, 7] and second.window == (10, 15) and second.channel_names == (3, 7)
    assert pp.Events.from_pynapple(nap.Tsd(np.array([1.0, 2]), np.array([5, 6]))).marks["value"].tolist() == [5, 6]


def test_degrees_are_never_planar_in_silence():
    import geopandas
    import pyproj

    frame = pd.DataFrame({"lon": [10.0, 11, 11.5], "lat": [60.0, 59, 60.5]})
    shapes = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(frame["lon"], frame["lat"]), crs=4326)
    for each in (frame, shapes):
        with pytest.raises(ValueError, match="in degrees.*project=True"):
            pp.Pattern.from_frame(each, window=DEGREES)
        assert pp.Pattern.from_frame(each, window=DEGREES, project=False).area == 4
        pattern, earth = pp.Pattern.from_frame(each, window=DEGREES, project=True), pyproj.Geod(ellps="WGS84")
        assert np.linalg.norm(pattern.points[0] - pattern.points[1]) == pytest.approx(
            earth.inv(10, 60, 11, 59)[2] / 1e3, 1e-4
        )
        area = earth.geometry_area_perimeter(shapely.box(10, 59, 12, 61).segmentize(0.01))[0] / 1e6
        assert pattern.area == pytest.approx(area, 2e-4) and pattern._region.contains(pattern.points).all()
    outline = geopandas.GeoSeries([shapely.box(9, 58, 13, 62)], crs=4326)
    assert pp.Pattern.from_frame(shapes.to_crs(32632), window=outline).area > 1e10


def test_rasters_from_xarray():
    array = xr.DataArray([[[1.0, 2, 3], [4, 5, 6]]], {"band": [1], "y": [1, 0], "x": [0, 1, 2]})
    assert pp.Raster.from_xarray(array)([2, 0], [1, 0]).tolist() == [3, 4]
    lon, lat = np.linspace(10, 12, 41), np.linspace(59, 61, 41)
    field = xr.DataArray(np.add.outer(lat, 3 * lon), {"lat": lat, "lon": lon})
    with pytest.raises(ValueError, match="degrees"):
        pp.Raster.from_xarray(field)
    pattern = pp.Pattern([[10.5, 60.5], [11.8, 59.2]], DEGREES).projected()
    raster = pp.Raster.from_xarray(field, project=pattern, interpolation="linear")
    assert raster(*pattern.points.T) == pytest.approx([92, 94.6], abs=1e-3)
    nearest = pp.Raster.from_xarray(field, project=pattern)
    assert np.isfinite(pp.Poisson(covariates=nearest).log_likelihood(pattern, {"intercept": -9, "coef": 0.01}))


@pytest.mark.parametrize(
    ("window", "message"), [({"type": "Point", "coordinates": [0, 0]}, "got Point"), ({"kind": 1}, "not GeoJSON")]
)
def test_bad_windows(window, message):
    with pytest.raises(ValueError, match=message):
        pp.Pattern([], window)
