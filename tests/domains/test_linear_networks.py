"""Networks as windows: building them, their summaries, and models on them."""

import json

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ppmodels as pp
from ppmodels.terms import Field, Linear
from ppmodels.terms.field._mesh import Mesh

from twins import assert_same_fit, reloaded


def town(side=6, seed=0):
    """A jittered grid with a fifth of its streets left out."""
    rng = np.random.default_rng(seed)
    index = np.arange(side**2).reshape(side, side)
    vertices = np.column_stack(np.divmod(index.ravel(), side)) + rng.uniform(-0.2, 0.2, (side**2, 2))
    pairs = (index[:-1], index[1:]), (index[:, :-1], index[:, 1:])
    edges = np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
    return pp.LinearNetwork(vertices, edges[rng.random(len(edges)) > 0.2])


TOWN = town()
FIELD = {"intercept": 1.0, "length_scale": 1.5, "field_sd": 1.0}


def test_lines_are_joined_where_they_share_a_corner_and_crossings_are_asked_about():
    cross = [shapely.LineString([(0, 1), (2, 1)]), shapely.LineString([(1, 0), (1, 2)])]
    with pytest.raises(ValueError, match="bridges"):
        pp.LinearNetwork.from_lines(cross)
    bridge = pp.LinearNetwork.from_lines(cross, join_crossings=False)
    assert bridge.distances([[0, 1]], [[1, 0]])[0, 0] == np.inf
    junction = pp.LinearNetwork.from_lines(cross + cross[:1], join_crossings=True)
    assert junction.distances([[0, 1]], [[1, 0]])[0, 0] == junction.length / 2 == 2
    near = [shapely.LineString([(0, 0), (1, 0)]), shapely.LineString([(1.001, 0), (2, 0)])]
    assert len(pp.LinearNetwork.from_lines(near, tolerance=0.01).vertices) == 3


def test_a_file_of_streets_loses_none_in_silence(tmp_path):
    def read(kind="Feature", end=10.1):
        ways = {kind: [[10, 60], [end, 60]]}, {"Feature": [[10.1, 60], [10.1, 60.1]]}
        features = [
            {"type": name, "geometry": {"type": "LineString", "coordinates": corners}}
            for way in ways
            for name, corners in way.items()
        ]
        path = tmp_path / "streets.geojson"
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        return pp.LinearNetwork.from_lines(path, project=True)

    assert read().length == pytest.approx(5.580 + 11.141, rel=1e-3)
    assert read(kind="feature").length == read().length
    with pytest.raises(ValueError, match="streets.geojson is not GeoJSON"):
        read(kind="Feature.")
    with pytest.raises(ValueError, match="Row 0 .* not finite"):
        read(end=np.inf)


def test_streets_in_degrees_are_projected_with_their_points():
    geopandas = pytest.importorskip("geopandas")
    streets = geopandas.GeoDataFrame(geometry=[shapely.LineString([(10, 60), (10.1, 60), (10.1, 60.1)])], crs=4326)
    network = pp.LinearNetwork.from_lines(streets, project=True)
    assert network.length == pytest.approx(5.580 + 11.141, rel=1e-3)
    crimes = geopandas.GeoDataFrame(geometry=shapely.points([(10.05, 60.0001), (10.1, 60.05)]), crs=4326)
    pattern = pp.Pattern.from_frame(crimes, window=network, snap=0.05)
    assert network.distances(pattern.points[:1], pattern.points[1:])[0, 0] == pytest.approx(
        network.length / 2, rel=1e-3
    )


def test_points_are_snapped_only_as_far_as_is_said():
    line = pp.LinearNetwork([[0, 0], [4, 0]], [[0, 1]])
    assert pp.Pattern([[1, 0.1], [4.1, 0]], line, snap=0.2).points.tolist() == [[1, 0], [4, 0]]
    for snap in (None, 0.05):
        with pytest.raises(ValueError, match="snap"):
            pp.Pattern([[1, 0.1]], line, snap=snap)


@pytest.mark.parametrize(
    ("edges", "cause"), [([[0, 3]], "numbered"), ([[0, 0]], "no length"), ([[0, 1], [1, 0]], "twice"), ([], "shape")]
)
def test_bad_edges(edges, cause):
    with pytest.raises(ValueError, match=cause):
        pp.LinearNetwork([[0, 0], [1, 0], [1, 1]], edges)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(1e-3, 1e3), st.floats(-1e3, 1e3))
def test_k_is_the_count_over_all_distances_in_any_unit(seed, unit, origin):
    plain = town(4, seed)
    network = pp.LinearNetwork(unit * (origin + plain.vertices), plain.edges)
    pattern = pp.Poisson().simulate({"rate": 2 / unit}, network, seed)
    r = unit * np.array([0.3, 1.1, 2.7, 9.0])
    distances = network.distances(pattern.points, pattern.points)
    n = len(pattern)
    expected = [((distances <= each).sum() - n) * network.length / n / (n - 1) for each in r]
    assert pp.summaries.k_function(pattern, r, correction="none").values == pytest.approx(expected)


def test_angs_correction_makes_k_the_distance_and_the_pair_correlation_one():
    r = np.array([0.5, 1.5, 3.0])
    patterns = [pp.Poisson().simulate({"rate": 3}, TOWN, seed) for seed in range(200)]
    for function, expected in ((pp.summaries.k_function, r), (pp.summaries.pair_correlation, 1)):
        values = np.array([function(each, r).values for each in patterns])
        assert (np.abs(values.mean(axis=0) - expected) < 4 * stats.sem(values)).all()


def test_the_envelope_passes_uniform_points_and_rejects_clumps():
    uniform = pp.Poisson().simulate({"rate": 3}, TOWN, 0)
    clumped = pp.LGCP(300).simulate(FIELD | {"field_sd": 1.5}, TOWN, 0)
    found = [pp.diagnostics.envelope(pp.fit(pp.Poisson(), each), n_sim=99) for each in (uniform, clumped)]
    assert [each.rejected for each in found] == [False, True]
    found[1].plot()


def test_the_field_has_the_exponential_covariance_along_a_long_line():
    line = pp.LinearNetwork([[0, 0], [17, 0], [17, 23]], [[0, 1], [1, 2]])
    mesh = Mesh(line, 90)
    precision = np.zeros((90, 90))
    np.add.at(precision, (mesh.rows, mesh.columns), mesh.values(1.5))
    assert mesh.log_determinant(1.5) == pytest.approx(np.linalg.slogdet(precision)[1])
    root = np.column_stack([mesh.unwhitened(1.5, each) for each in np.eye(90)])
    assert np.allclose(root @ root.T, np.linalg.inv(precision))
    places = line.points(mesh.pieces.edge, mesh.pieces.start)[30:50]
    inner = np.ix_(mesh.starts[30:50], mesh.starts[30:50])
    assert np.allclose(np.linalg.inv(precision)[inner], np.exp(-line.distances(places, places) / 1.5), atol=1e-5)


def test_simulated_counts_follow_the_intensity():
    model = pp.Additive({"x": Linear("x")})
    params = {"intercept": 0.0, "x": 0.4}
    patterns = [model.simulate(params, TOWN, seed) for seed in range(200)]
    starts, ends = TOWN.vertices[TOWN.edges.T, 0]
    expected = TOWN.lengths @ ((np.exp(0.4 * ends) - np.exp(0.4 * starts)) / (0.4 * (ends - starts)))
    assert np.mean([len(each) for each in patterns]) == pytest.approx(expected, abs=4 * np.sqrt(expected / 200))
    assert model.log_likelihood(patterns[0], params) == pytest.approx(0.4 * patterns[0].points[:, 0].sum() - expected)


@pytest.mark.slow
def test_a_field_is_fitted_compared_mapped_and_saved(tmp_path):
    pattern = pp.LGCP(300).simulate(FIELD, TOWN, 1)
    fits = {"field": pp.fit(pp.LGCP(), pattern), "flat": pp.fit(pp.Poisson(), pattern)}
    assert fits["field"].converged
    assert pp.diagnostics.compare(fits).index[0] == "field"
    assert fits["field"].expected_count().mean == pytest.approx(len(pattern), rel=0.05)
    half = shapely.box(-1, -1, 2.5, 7)
    assert fits["field"].expected_count(half).mean == pytest.approx(np.sum(pattern.points[:, 0] < 2.5), rel=0.1)
    fits["field"].plot()
    assert all(each.window == TOWN for each in fits["field"].simulate(2))
    assert_same_fit(reloaded(fits["field"], tmp_path), fits["field"])
    train, test = pattern.thin(0.7)
    scores = [
        pp.diagnostics.predictive_log_likelihood(pp.fit(model, train), test).total
        for model in (pp.LGCP(), pp.Poisson())
    ]
    assert scores[0] > scores[1]


@pytest.mark.slow
def test_a_field_beside_other_terms_and_by_the_sampler(tmp_path):
    pattern = pp.LGCP(100).simulate(FIELD, TOWN, 2)
    model = pp.Additive({"x": Linear("x"), "u": Field(n_basis=100)})
    quick, exact = (pp.fit(model, pattern, method) for method in ("laplace", "mcmc"))
    for name in ("x", "u_sd"):
        assert quick.draws[name].mean() == pytest.approx(exact.draws[name].mean(), abs=0.3 * exact.draws[name].std())
    quick.plot_effects()
    assert_same_fit(reloaded(quick, tmp_path), quick)


@pytest.mark.parametrize(
    "call",
    [
        lambda pattern: pp.fit(pp.Thomas(), pattern),
        lambda pattern: pp.fit(pp.Strauss(0.1), pattern),
        lambda pattern: pp.fit(pp.Determinantal(), pattern),
        lambda pattern: pp.Thomas().simulate({"parent_rate": 1, "mean_offspring": 2, "scale": 0.1}, pattern.window),
        pp.summaries.g_function,
        pp.summaries.f_function,
        pp.summaries.j_function,
    ],
)
def test_what_needs_an_area_says_so(call):
    with pytest.raises(ValueError, match="network"):
        call(pp.Poisson().simulate({"rate": 2}, TOWN))
