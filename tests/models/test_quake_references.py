"""Published fits of real catalogues, from ../shared/quakes."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats
from scipy.spatial import cKDTree

import ppmodels as pp

import formulas

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def published(shared):
    return json.loads((shared / "quakes" / "reference.json").read_text())


@pytest.mark.parametrize(("name", "tolerance"), [("SanJac_10", 1e-4), ("ComCat_25", 1e-3)])
def test_the_benchmarks_scores_at_its_parameters(name, tolerance, published, shared):
    entry = published["earthquakenpp"]["catalogues"][name]
    given, dates = entry["published"]["parameters"], entry["published"]["dates"]
    quakes = pp.read_events(
        shared / "quakes" / entry["file"],
        window=(dates["auxiliary_start"], dates["test_end"]),
        marks="magnitude",
        region=shapely.Polygon(entry["published"]["polygon_lon_lat"]),
        project=True,
    )
    d, rho = 10 ** given["log10_d"], given["rho"]
    params = {"baseline": 10 ** given["log10_mu"], "productivity": 10 ** given["log10_k0"] * np.pi / rho * d**-rho}
    params |= {"alpha": given["a"] - rho * given["gamma"], "c": 10 ** given["log10_c"], "p": 1 + given["omega"]}
    params |= {"tau": 10 ** given["log10_tau"], "d": d, "gamma": given["gamma"], "q": 1 + rho}
    model = pp.ETAS(entry["published"]["completeness_magnitude"], space="power_law", taper=True, edge_correction=False)
    past, future = quakes.split(dates["test_start"])
    score = pp.diagnostics.predictive_log_likelihood(pp.Fit.from_params(model, past, params), future)
    expected = entry["measured_at_published_parameters"]
    assert score.n_events == expected["n_test"]
    assert score.temporal / score.n_events == pytest.approx(expected["tll_whole_window"], abs=tolerance)
    assert score.spatial / score.n_events == pytest.approx(expected["sll"], abs=0.003)


def test_a_search_does_not_crawl_toward_a_jump_between_choices_of_pairs(published, shared):
    """On SanJac with no edge correction, one lies just short of the mode."""
    region = shapely.Polygon(published["earthquakenpp"]["catalogues"]["SanJac_10"]["published"]["polygon_lon_lat"])
    options = {"marks": "magnitude", "region": region, "project": True}
    quakes = pp.read_events(shared / "quakes" / "sanjac_10.csv", window=("2008-01-01", "2018-01-01"), **options)
    model = pp.ETAS(1.0, space="power_law", taper=True, edge_correction=False)
    assert pp.fit(model, quakes.between("2009-01-01", "2016-01-01", history=True), max_iter=20, repair=False).converged


def on_its_plane(name, entry, degrees):
    if name == "italy":
        return np.column_stack([111.32 * np.cos(np.radians(degrees[:, 1])) * degrees[:, 0], 110.574 * degrees[:, 1]])
    centre = shapely.get_coordinates(shapely.Polygon(entry["polygon_lon_lat"]).centroid)[0]
    return (degrees - centre) * [np.cos(np.radians(centre[1])), 1]


@pytest.mark.parametrize("name", ["iran", "italy"])
def test_the_likelihood_of_r_etas_at_its_parameters_and_background(name, published, shared):
    entry = published["r_etas"][name]["published"]
    given = entry["parameters"]
    table = pd.read_csv(shared / "quakes" / f"{name}_quakes.csv", parse_dates=["time"])
    # Italy has two pairs of tied times. The published value is that with each pair a second apart.
    table["time"] += pd.to_timedelta(table["time"].duplicated().astype(int), "s")
    start, end = pd.to_datetime(entry["study"])
    table = table[(table["magnitude"] >= entry["threshold"]) & (table["time"] <= end)]
    times, length = ((each - start) / pd.Timedelta(days=1) for each in (table["time"], end))
    points = on_its_plane(name, entry, table[["longitude", "latitude"]].to_numpy())
    corners = entry.get("polygon_lon_lat") or shapely.get_coordinates(shapely.box(*np.ravel(entry["box_lon_lat"], "F")))
    region = shapely.Polygon(on_its_plane(name, entry, np.array(corners, dtype=float)))
    marks = {"magnitude": table["magnitude"]}
    quakes = pp.Events(times, (0, length), marks=marks, locations=points, region=region, outside="history")
    assert len(quakes) == entry["n_target"]
    params = {name: given[name] for name in ("alpha", "c", "p", "gamma", "q")} | {"d": given["D"]}
    params["productivity"] = given["A"] * (given["p"] - 1) * given["c"] ** (given["p"] - 1)

    # The background is a sum of normal densities, each weighted by its event's chance of being background.
    widths = np.maximum(cKDTree(points).query(points, 6)[0][:, -1], 5.56 if name == "italy" else 0.05)

    def bumps(x, y):
        squares = (x[:, None] - points[:, 0]) ** 2 + (y[:, None] - points[:, 1]) ** 2
        return given["mu"] / length * np.exp(np.maximum(-squares / (2 * widths**2), -500)) / (2 * np.pi * widths**2)

    rows = np.column_stack([times, points, table["magnitude"] - entry["threshold"]])
    at_events, triggered = bumps(*points.T), formulas.triggered(params, rows, rows).sum(axis=1)
    chances = np.ones(len(points))
    for _ in range(100):
        chances = at_events @ chances / (at_events @ chances + triggered)
    x, y = (np.linspace(low, high, 1000) for low, high in np.reshape(region.bounds, (2, 2)).T)
    across, up = (
        np.exp(-((side[:, None] - own) ** 2) / (2 * widths**2)) for side, own in zip((x, y), points.T, strict=True)
    )
    background = pp.Raster(across * (given["mu"] / length * chances / (2 * np.pi * widths**2)) @ up.T, x, y)
    # The pixels give the integral. The events' own terms are then put right, by the formula.
    model = pp.ETAS(entry["threshold"], space="power_law", baseline=pp.Poisson(background))
    is_scored = (times >= 0).to_numpy() & shapely.intersects_xy(region, *points.T)
    exact, pixels = (
        each + triggered[is_scored] for each in ((at_events @ chances)[is_scored], background(*points[is_scored].T))
    )
    found = model.log_likelihood(quakes, params) + np.log(exact / pixels).sum()
    assert found == pytest.approx(entry["log_likelihood"], abs=0.05)


def test_the_optimum_of_stelfi(published, shared):
    table, outline = (pd.read_csv(shared / "quakes" / f"stelfi_xyt{end}.csv") for end in ("", "_window"))
    expected = published["stelfi"]["measured"]
    region = shapely.Polygon(outline.to_numpy())
    events = pp.Events.from_frame(table, window=(0, table["t"].max()), time="t", region=region)
    fit = pp.fit(pp.Hawkes(space="gaussian", anisotropic=True, priors={"branching_ratio": 1.0}), events, "mle")
    errors = fit.standard_errors
    for name, keys in {
        "baseline": ["mu"],
        "decay": ["beta"],
        "scale": ["xsigma", "ysigma"],
        "correlation": ["rho"],
    }.items():
        assert np.all(np.abs(fit.params[name] - [expected["at"][key] for key in keys]) < 0.1 * errors[name]), name
    # The reference's maximum is 0.2 lower than its own formula gives, so the value is checked by quasi-random points.
    params, rows = fit.params, formulas.rows_of(events)
    covariance = np.outer(params["scale"], params["scale"]) * [[1, params["correlation"]], [params["correlation"], 1]]
    offsets = stats.qmc.MultivariateNormalQMC([0, 0], covariance, seed=0).random(2**15)
    shapely.prepare(region)
    masses = [shapely.contains_xy(region, *(point + offsets).T).mean() for point in events.locations]
    total = params["baseline"] * events.domain.measure - masses @ np.expm1(
        params["decay"] * (events.times - events.window[1])
    )
    logs = np.log(params["baseline"] + formulas.triggered(params, rows, rows).sum(axis=1))
    assert fit.log_likelihood == pytest.approx(logs.sum() - total, abs=0.02)
    assert fit.log_likelihood >= expected["maximum"]
