import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import ppmodels as pp
from ppmodels import distances as ds

from twins import HAWKES, hawkes_intensity

NAMES = {"cooc_count": "cooccurrence", "cooc_smooth": "smooth_cooccurrence"}
FIVE = ["filter", "intensity", "cooccurrence", "smooth_cooccurrence", "interval"]
# On a coarse grid, so that there are ties, and events on the window's ends.
TIMES = st.lists(st.integers(0, 24).map(lambda k: k / 4), min_size=1, max_size=7)


def marked(times, width=2):
    rng = np.random.default_rng(int(4 * sum(times)))
    return pp.Events(times, (0, 6), marks={f"m{k}": rng.normal(size=len(times)) for k in range(width)})


def twin(x, y, method, tau, precision):
    """The definitions, with every pair."""
    r, s = (np.reshape(list(each.marks.values()), (len(precision), len(each))).T for each in (x, y))
    if method == "interval":  # events at one time are in the order of their marks
        r, s = (marks[np.lexsort((*marks.T[::-1], each.times))] for marks, each in ((r, x), (s, y)))
        r, s = np.pad(r, ((1, 1), (0, 0))), np.pad(s, ((1, 1), (0, 0)))
    d, q = np.abs(x.times[:, None] - y.times), np.einsum("ijk,kl,ijl->ij", r[:, None] - s, precision, r[:, None] - s)
    overlap = np.sqrt(np.linalg.det(precision)) / (4 * np.pi) ** (len(precision) / 2) * np.exp(-q / 4)
    if method == "filter":
        return np.mean(overlap * np.exp(-d / tau)) / (8 * tau)
    if method == "intensity":
        return np.mean(overlap * stats.norm.pdf(d, scale=np.sqrt(2) * tau))
    if method == "cooccurrence":
        gaps = [np.diff(each.times, prepend=-np.inf, append=np.inf) for each in (x, y)]
        reach = np.minimum.outer(*(np.minimum(each[1:], each[:-1]) / 2 for each in gaps))
        total = np.sum(np.exp(-q) * ((d < reach) & (d > 0)))

        def likeness(one, other):
            return sum(np.exp(-(a - b) @ precision @ (a - b)) for a in one for b in other)

        for time in np.intersect1d(x.times, y.times):
            ours, theirs = r[x.times == time], s[y.times == time]
            scale = np.sqrt(likeness(ours, ours) * likeness(theirs, theirs))
            total += min(len(ours), len(theirs)) * likeness(ours, theirs) / scale
        return total / np.sqrt(d.size)
    if method == "smooth_cooccurrence":
        e = np.exp(-d / tau - q)
        to_y = y.times == y.times[d.argmin(axis=1), None]
        to_x = x.times[:, None] == x.times[d.argmin(axis=0)]
        return ((e * to_y).max(axis=1).mean() + (e * to_x).max(axis=0).mean()) / 2
    ends, at = [np.concatenate([[0], each.times, [6]]) for each in (x, y)], np.arange(0.125, 6, 0.25)
    i, j = (np.searchsorted(each, at) - 1 for each in ends)
    u, v = np.diff(ends[0])[i], np.diff(ends[1])[j]
    return np.mean(np.minimum(u, v) / np.maximum(u, v) * (np.exp(-q[i, j]) + np.exp(-q[i + 1, j + 1])) / 2)


@pytest.mark.parametrize("method", FIVE)
@given(TIMES, TIMES, st.sampled_from([0, 2]), st.sampled_from([0.02, 0.7]))
def test_the_fast_sums_equal_the_definitions_and_are_symmetric(method, x, y, width, tau):
    x, y, precision = marked(x, width), marked(y, width), np.array([[2, 0.5], [0.5, 1]])[:width, :width]
    for pair in ((x, y), (y, x)):
        found = ds.similarity(*pair, method, tau=tau, precision=precision if width else None)
        assert found == pytest.approx(twin(x, y, method, tau, precision), rel=1e-10, abs=1e-300)


@pytest.mark.parametrize("method", [*FIVE, "van_rossum", "victor_purpura"])
@given(TIMES, TIMES, st.sampled_from([0, 2]))
def test_ties_keep_the_range_and_a_zero_distance_in_any_order(method, x, y, width):
    x, y = marked(x + x[:3] + x[:1], width), marked(y + y[:2] + x[:2], width)
    backwards = pp.Events(x.times[::-1], x.window, marks={name: each[::-1] for name, each in x.marks.items()})
    assert ds.distance(x, backwards, method, tau=0.5) == 0
    bounded = method in ("cooccurrence", "smooth_cooccurrence", "interval")
    assert 0 <= ds.distance(x, y, method, tau=0.5) <= (1 if bounded else np.inf)


def test_tied_events_pair_off():
    assert ds.similarity([1, 2, 2, 2], [2, 2, 5], "cooccurrence") == pytest.approx(2 / np.sqrt(12))


def test_every_reference_value(reference):
    functions, checked = {"sim": ds.similarity, "dist": ds.distance, "correlation": ds.correlation}, 0
    for case in reference("distances")["cases"]:
        x, y = (
            pp.Events(each["times"], case["window"], marks={"m": each["marks"]} if "marks" in each else None)
            for each in (case["x"], case["y"])
        )
        options = {"tau": case["tau"], "precision": None if case.get("M_is_default") else case.get("M")}
        for key, value in case["values"].items():
            name, kind = key.rsplit("_", 1)
            assert functions[kind](x, y, NAMES.get(name, name), **options) == pytest.approx(
                value["definition"], abs=1e-9
            )
            checked += 1
    assert checked == 120


@pytest.mark.long
def test_the_miyagi_experiment(shared, reference):
    marks = ["longitude", "latitude", "depth", "magnitude"]
    quakes = pp.read_events(shared / "data" / "miyagi.csv", window=(0, 150 * 10800), marks=marks)
    pieces = [each.select(each.times > 0) for each in ds.windows(quakes, 10800, rescale=True, standardise=True)]
    assert len(pieces) == 150 and sum(map(len, pieces)) == len(quakes) - 1
    targets, queries = np.array([each.marks["magnitude"].max() for each in pieces[1:]]), np.arange(56, 149)
    for row in reference("distances")["miyagi_experiment"]["rows"]:
        method = NAMES.get(row["measure"], row["measure"])
        if row["marked"]:  # the precision comes from each pair
            found = [[ds.similarity(pieces[q], pieces[q - k], method, tau=1) for k in range(1, 57)] for q in queries]
        else:
            matrix = ds.pairwise(pieces, method, kind="similarity", tau=1, marks=())
            found = [matrix[q, q - np.arange(1, 57)] for q in queries]
        lags = 1 + np.argmax(found, axis=1)
        for name, source in (("mirrored", queries - 57 + lags), ("aligned", queries - lags)):
            accepted = row[f"definition_{name}"], row.get("also_acceptable_from_rounding", {}).get(name, np.inf)
            assert np.abs(np.abs(targets[queries] - targets[source]).mean() - accepted).min() < 1e-7


@pytest.mark.parametrize("method", ["filter", "intensity", "van_rossum", "victor_purpura", "interval"])
@given(st.lists(TIMES, min_size=3, max_size=5), st.sampled_from([0, 2]))
def test_metrics_and_kernels(method, trains, width):
    sequences = [marked(each, 0 if method == "interval" else width) for each in trains]
    d = ds.pairwise(sequences, method, tau=0.6)
    assert np.array_equal(d, d.T) and not np.diag(d).any() and d.min() >= 0
    assert (d[:, None] <= d[:, :, None] + d + 1e-6).all()
    assert ds.pairwise(sequences[:1], method, others=sequences[1:], tau=0.6) == pytest.approx(d[:1, 1:], abs=1e-6)
    if method not in ("victor_purpura", "interval"):
        kernel = ds.pairwise(sequences, method, kind="similarity", tau=0.6)
        assert np.linalg.eigvalsh(kernel)[0] > -1e-12 * kernel.max()
        assert ds.kernel_to_distance(ds.distance_to_kernel(d)) == pytest.approx(d, abs=1e-6)


@given(TIMES, TIMES, st.sampled_from([*FIVE[2:], "van_rossum", "victor_purpura"]))
def test_units_and_origins(x, y, method):
    moved = [pp.Events(start + 8 * np.array(each), (start, start + 48)) for each, start in ((x, 1e9), (y, -5))]
    expected = ds.distance(marked(x, 0), marked(y, 0), method, tau=0.5)
    assert ds.distance(*moved, method, tau=4) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("method", ["van_rossum", "interval"])
def test_a_matrix_of_many_tiles(method):
    rng = np.random.default_rng(0)
    trains = [pp.Events(rng.uniform(0, 50, rng.poisson(4)), (0, 50)) for _ in range(300)]
    matrix, wide = ds.pairwise(trains, method, tau=1), ds.pairwise(trains[:40], method, others=trains, tau=1)
    assert wide == pytest.approx(matrix[:40], abs=1e-9)
    for i, j in rng.integers(300, size=(30, 2)):
        assert matrix[i, j] == pytest.approx(ds.distance(trains[i], trains[j], method, tau=1), abs=1e-9)


@given(TIMES, TIMES, st.sampled_from([0.1, 1.0, np.inf]))
def test_the_edit_distance_equals_the_full_table(x, y, tau):
    x, y = np.sort(x), np.sort(y)
    table = np.add.outer(np.arange(len(x) + 1.0), np.arange(len(y) + 1))
    for i, j in np.ndindex(len(x), len(y)):
        table[i + 1, j + 1] = min(table[i, j + 1] + 1, table[i + 1, j] + 1, table[i, j] + abs(x[i] - y[j]) / tau)
    assert ds.distance(x, y, "victor_purpura", tau=tau) == pytest.approx(table[-1, -1])


def test_against_elephant():
    """Values from elephant 1.2.1, whose van Rossum distance is the classical one times the root of 2."""
    x, y = [0.1, 0.4, 0.75, 2.0], [0.15, 0.5, 0.7, 0.95, 3.1]
    assert np.sqrt(2) * ds.distance(x, y, "van_rossum", tau=0.3) == pytest.approx(2.0188902706)
    assert ds.distance(x, y, "victor_purpura", tau=0.3) == pytest.approx(3.6666666667)


@pytest.mark.parametrize("options", [{"burst": 0.7}, {"refractory": 0.2}])
def test_weighted_filters_against_their_traces(options):
    at, traces = np.arange(0.0005, 8, 0.001), []
    for times in ([1.0, 1.1, 1.2, 3.0], [1.05, 2.9]):
        trace = 0 * at
        for before, time in zip([-np.inf, *times], times, strict=False):
            level = trace[np.searchsorted(at, time)] * np.exp(0.0005 / 0.4)
            jump = 1 - 0.7 * level if "burst" in options else 1 - np.exp((before - time) / 0.2)
            trace = trace + jump * (at > time) * np.exp((time - at) / 0.4)
        traces.append(trace)
    found = ds.distance([1.0, 1.1, 1.2, 3.0], [1.05, 2.9], "van_rossum", tau=0.4, **options)
    assert found**2 == pytest.approx(np.sum(np.subtract(*traces) ** 2) * 0.001 / 0.4, rel=1e-5)


def test_a_users_smoother():
    x, y = marked([0.5, 2, 3.3]), marked([0.7, 2.9])
    smoothers = {"filter": lambda t: np.where(t >= 0, np.exp(-t / 0.7) / 1.4, 0), "intensity": stats.norm(0, 0.7).pdf}
    for method, smoother in smoothers.items():
        assert ds.distance(x, y, "filter", smoother=smoother) == pytest.approx(ds.distance(x, y, method, tau=0.7), 1e-6)
    assert ds.similarity([0], [0.3], "filter", smoother=lambda t: np.abs(t) < 0.5) == pytest.approx(0.7)


def test_fitted_intensities():
    records = [pp.Hawkes().simulate(HAWKES, (0, 12), seed) for seed in (1, 2)]
    fits = [pp.Fit.from_params(pp.Hawkes(), each, HAWKES) for each in records]

    def integral(*own):
        def product(t):
            return np.prod([hawkes_intensity(t, each.times, **HAWKES) for each in own])

        return integrate.quad(product, 0, 12, points=np.concatenate([each.times for each in own]), limit=200)[0]

    expected = integral(*records) / integral(records[0]) / integral(records[1])
    assert ds.similarity(*fits, "intensity") == pytest.approx(expected, rel=1e-8)
    assert ds.distance(fits[0], fits[0], "intensity") == 0 and ds.correlation(*fits, "intensity") < 1


def test_empty_sequences():
    empty, one = pp.Events([], (0, 4)), pp.Events([1.0], (0, 4), marks={"size": [0.0]})
    expected = {
        "van_rossum": 0.5**0.5,
        "victor_purpura": 1,
        "cooccurrence": 1,
        "smooth_cooccurrence": 1,
        "interval": 3 / 8,
    }
    for method, value in expected.items():
        assert (
            ds.distance(empty, one, method, tau=1) == pytest.approx(value)
            and ds.distance(empty, empty, method, tau=1) == 0
        )
    with pytest.raises(ValueError, match="Sequence 1 is empty.*van_rossum"):
        ds.similarity(one, empty, "filter", tau=1)


def test_scikit_learn_takes_the_matrices():
    from sklearn.neighbors import KNeighborsClassifier
    from sklearn.svm import SVC

    rng, labels = np.random.default_rng(0), np.arange(40) % 2
    trials = [rng.normal(2 + k, 0.5, 10) for k in labels]
    for kind, learner in (
        ("distance", KNeighborsClassifier(metric="precomputed")),
        ("correlation", SVC(kernel="precomputed")),
    ):
        learner.fit(ds.pairwise(trials[:30], "filter", kind=kind, tau=0.3), labels[:30])
        assert (
            learner.score(ds.pairwise(trials[30:], "filter", others=trials[:30], kind=kind, tau=0.3), labels[30:]) == 1
        )


def test_conversions():
    points = np.random.default_rng(0).normal(size=(6, 3))
    kernel, centred = points @ points.T, points - points.mean(axis=0)
    d = ds.kernel_to_distance(kernel)
    assert d == pytest.approx(np.linalg.norm(points[:, None] - points, axis=2))
    assert ds.distance_to_kernel(d) == pytest.approx(centred @ centred.T)
    assert np.cos(ds.kernel_to_distance(kernel, "angle")) == pytest.approx(
        1 - ds.kernel_to_distance(kernel, "correlation")
    )
    assert ds.distance_to_kernel(d, "gaussian", scale=2) == pytest.approx(np.exp(-(d**2) / 8))
    assert (
        np.linalg.eigvalsh(ds.distance_to_kernel(d**2))[0]
        > -1e-12
        > np.linalg.eigvalsh(ds.distance_to_kernel(d**2, clip=False))[0]
    )


@given(st.lists(st.integers(0, 33), max_size=20), st.sampled_from([0.1, 0.3, 0.7, 5.0]), st.sampled_from([0, 1e6]))
def test_windows_lose_no_event(ticks, width, start):
    events = pp.Events(start + np.array(ticks) / 10, (start, start + 3.3), marks={"tick": ticks})
    pieces = ds.windows(events, width)
    assert [tick for each in pieces for tick in each.marks["tick"]] == sorted(ticks)
    for k, each in enumerate(pieces[:-1]):
        assert (each.marks["tick"] // round(10 * width) == k).all()
    overlapping = ds.windows(events, width, stride=width / 2, rescale=True)
    assert {tick for each in overlapping for tick in each.marks["tick"]} == set(ticks)
    assert all(each.window == (0, 1) for each in overlapping[:-1]) and pieces[-1].window[1] == events.window[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: ds.distance(x, x, "filter"), "needs tau"),
        (lambda x: ds.distance(x, x, "filtre", tau=1), "Did you mean 'filter'"),
        (lambda x: ds.distance(x, x, "interval", burst=0.5), "option of 'interval'"),
        (lambda x: ds.correlation(x, x, "interval"), "no correlation"),
        (lambda x: ds.distance(x, x, "filter", tau=1, precision=[[1, 2], [2, 1]]), "positive definite"),
        (lambda x: ds.distance(x, [1.0], "filter", tau=1), r"marks=\(\)"),
        (lambda x: ds.distance(x, pp.Events([], (0, 5)), "interval"), "one length"),
        (lambda x: ds.distance(x, x, "filter", smoother=np.exp), "die away"),
        (lambda x: ds.windows(x, 1, stride=2), "would lose"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(marked([1, 2]))


def test_the_two_sample_test_both_ways():
    rng = np.random.default_rng(0)

    def p_value(spread):
        first, second = ([rng.normal(0, sd, rng.poisson(8)) for _ in range(n)] for sd, n in ((1, 12), (spread, 15)))
        return pp.diagnostics.two_sample_test(first, second, tau=0.5, n_sim=199, seed=rng).p_value

    assert stats.kstest([p_value(1) for _ in range(200)], "uniform").pvalue > 0.001 and p_value(2.5) < 0.02


def test_the_distance_check_both_ways():
    records = [pp.Hawkes().simulate(HAWKES | {"decay": 5.0}, (0, 200), seed) for seed in range(40)]
    fits = (pp.Fit.from_params(pp.Hawkes(), each, HAWKES | {"decay": 5.0}) for each in records)
    assert (
        stats.kstest([pp.diagnostics.distance_check(fit, n_sim=39, seed=99).p_value for fit in fits], "uniform").pvalue
        > 0.001
    )
    for data in (records[0], records[0].bin(0.5)):
        result = pp.diagnostics.distance_check(pp.fit(pp.Poisson(), data))
        assert result.rejected and "unlike" in repr(result) and result.plot().lines
