import numpy as np
import pytest
import shapely

import ppmodels as pp
from ppmodels.domains._grid import AxisPlan, make_grid
from ppmodels.domains._region import as_region

from twins import ISLANDS, SQUARE


@pytest.mark.parametrize(
    ("points", "window", "message"),
    [
        ([[0.5, 2.0]], SQUARE, r"\(0.5, 2.0\) at position 0 lies outside"),
        ([[0.4, 0.3]], ISLANDS, "outside"),
        ([[0.5, np.nan]], SQUARE, "position 0"),
        ([[0.5, 0.5, 0.5]], SQUARE, r"shape \(n, 2\)"),
        ([], ((0, 1),) * 4, "1 to 3 dimensions"),
        ([], ((1, 0), (0, 1)), "low to high"),
        ([], shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "Self-intersection"),
        ([], shapely.Point(0, 0), "Polygon"),
    ],
)
def test_bad_patterns_are_named(points, window, message):
    with pytest.raises(ValueError, match=message):
        pp.Pattern(points, window)


def test_windows_are_closed_and_repeats_are_kept():
    assert len(pp.Pattern([[0, 0], [0, 0], [0.3, 0.2]], ISLANDS)) == 3
    assert pp.Pattern([0, 2], ((0, 2),)).points.shape == (2, 1)


def test_cell_weights_are_exact_clipped_areas():
    grid = make_grid((as_region(ISLANDS),), (AxisPlan(scale=0.3), AxisPlan(breaks=(0.33,), scale=0.25)))
    (x, y), (i, j) = grid.edges, np.unravel_index(grid.inside, grid.shape)
    np.testing.assert_allclose(grid.volumes, shapely.area(shapely.box(x[i], y[j], x[i + 1], y[j + 1]) & ISLANDS))
    assert grid.volumes.sum() == pytest.approx(ISLANDS.area, rel=1e-12)
    assert shapely.intersects_xy(ISLANDS, *grid.points.T).all()


def test_within_and_thin():
    trees = pp.datasets.longleaf()
    part = trees.within(shapely.box(-50, 0, 100, 200))
    assert part.area == 20_000 and len(part) == np.sum(trees.points[:, 0] <= 100) == len(part.marks["diameter"])
    train, test = trees.thin(0.8, seed=1)
    assert len(train) + len(test) == 584 and abs(len(test) - 116.8) < 40


def test_raster_orientation_reach_and_ties():
    raster = pp.Raster([[1, 2, 3], [4, 5, 6]], x=[0, 10], y=[20, 10, 0])
    assert raster([0, 14, 5, 0], [0, 24, 10, 15]).tolist() == [3, 4, 2, 1]
    assert pp.Raster(raster.values, raster.x, raster.y, interpolation="linear")(5, 5) == 4
    with pytest.raises(ValueError, match=r"no value at \(16, 0\)"):
        raster(16, 0)
    with pytest.raises(ValueError, match="transposed"):
        pp.Raster(np.ones((3, 2)), [0, 1], [0, 1, 2])


def test_read_pattern(tmp_path):
    path = tmp_path / "points.csv"
    path.write_text("Kind; Y ;X;size\nb;0,5;0,25;3\n")
    pattern = pp.read_pattern(path, window=SQUARE, type="kind", marks="size")
    assert (pattern.points.tolist(), pattern.types.tolist()) == ([[0.25, 0.5]], ["b"])
    path.write_text("0.25 0.5\n0.1 0.2\n")
    assert pp.read_pattern(path, window=SQUARE).points.tolist() == [[0.25, 0.5], [0.1, 0.2]]
    path.write_text("east,north\n0.25,0.5\n")
    with pytest.raises(ValueError, match="Name it with x="):
        pp.read_pattern(path, window=SQUARE)


def test_bundled_patterns():
    sizes = {"redwood": 62, "cells": 42, "swedishpines": 71, "longleaf": 584, "amacrine": 294}
    assert {name: len(getattr(pp.datasets, name)()) for name in sizes} == sizes
    assert pp.datasets.amacrine().type_names == ("off", "on")
    assert len(pp.datasets.amacrine().plot().collections) == 2
