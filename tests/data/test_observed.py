"""Gaps, exposure, holes in signals, units and long tables."""

import numpy as np
import pandas as pd
import pytest

import ppmodels as pp


def test_gaps_are_merged_and_follow_the_record():
    events = pp.Events([1, 4, 9], (0, 10), gaps=[(6, 8), (2, 3), (2.5, 4), (9.5, 12)])
    assert events.gaps.tolist() == [[2, 4], [6, 8], [9.5, 10]] and events.domain.measure == 5.5
    before, after = events.split(7)
    assert before.gaps.tolist() == [[2, 4], [6, 7]] and after.gaps.tolist() == [[7, 8], [9.5, 10]]
    counts = events.bin(2.5)
    assert counts.exposure[:, 0].tolist() == [2, 1, 1, 1.5] and counts.counts[:, 0].tolist() == [1, 1, 0, 1]
    on_edge = pp.Events([2.0], (0, 6), gaps=[(2, 4)])
    assert on_edge.bin(1).counts[:, 0].tolist() == [0, 1, 0, 0, 0, 0] and sum(map(len, on_edge.split(2))) == 1
    dated = pp.Events([], ("2024-01-01", "2024-01-11"), gaps=[("2024-01-03", "2024-01-04T12:00")])
    assert dated.gaps.tolist() == [[2, 3.5]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pp.Events([3], (0, 9), gaps=[(2, 4)]), r"event at 3 lies in the gap \(2, 4\)"),
        (lambda: pp.Events([], (0, 9), gaps=(2, 4)), "list of pairs"),
        (lambda: pp.Events([], (0, 9), gaps=[(4, 2)]), "must start before it ends"),
        (lambda: pp.Events([], (0, 9), gaps=[(2000, 4000)]), "outside the window.*unit"),
        (lambda: pp.Events([], (0, 9), outside="keep"), "outside"),
        (lambda: pp.Counts([1, 2], 1, exposure=[1, 0]), r"2 event\(s\) in no exposure"),
        (lambda: pp.Counts([1, 2], 1, exposure=[1, -1]), "0 or more"),
        (lambda: pp.Counts([1, 2], [1, 2, 3]), "one for each of the 2 bins"),
        (lambda: pp.fit(pp.Poisson(), pp.Events([], (0, 1), gaps=[(0, 1)])), "nothing to fit"),
    ],
)
def test_faults_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_rows_outside_are_dropped_on_request_and_counted():
    with pytest.warns(UserWarning, match="Dropped 2 of 4 events"):
        events = pp.Events([11, 5, 3, 1], (0, 9), gaps=[(2, 4)], marks={"m": [0, 1, 2, 3]}, outside="drop")
    assert events.times.tolist() == [1, 5] and events.marks["m"].tolist() == [3, 1] and "2 dropped" in repr(events)
    with pytest.warns(UserWarning, match="Dropped 1 of 2 points"):
        assert pp.Pattern([[2, 0], [0, 0]], ((0, 1), (0, 1)), outside="drop").dropped == 1


def test_limits_drop_rows_before_their_values_are_needed():
    frame = pd.DataFrame(
        {"time": [1, 2, 3, 4, 20], "mag": [2.0, 3.1, np.nan, 5, 4], "depth": [np.nan, 1, 2, 3, np.nan]}
    )
    frame["kind"] = ["quake", "quake", "quake", "blast", "quake"]
    limits = {"magnitude": (3.1, None), "kind": {"quake"}}
    marks = {"magnitude": "mag", "depth": "depth"}
    with pytest.warns(UserWarning) as said:
        events = pp.Events.from_frame(frame, window=(0, 10), marks=marks, limits=limits, outside="drop")
    assert [str(each.message)[:14] for each in said] == ["Dropped 2 of 5", "Dropped 1 of 5", "Dropped 1 of 2"]
    assert events.times.tolist() == [2] and events.dropped == 4
    with pytest.raises(ValueError, match=r"tuple \(low, high\)"):
        pp.Events.from_frame(frame, window=(0, 30), limits={"mag": [3, 5]})


@pytest.mark.parametrize("interpolation", ["linear", "previous"])
def test_a_signal_has_no_value_in_a_long_hole_or_at_a_nan(interpolation):
    times = np.delete(np.arange(100.0), range(31, 60))
    signal = pp.Signal(times, np.where(times == 80, np.nan, times), interpolation=interpolation)
    expected = [[30, 60], [79, 81]] if interpolation == "linear" else [[31, 60], [80, 81]]
    assert signal.gaps == pytest.approx(np.array(expected))
    assert np.isnan(signal([45, 80.5])).all() and signal([30, 60, 79, 81]).tolist() == [30, 60, 79, 81]
    assert len(pp.Signal(times, times, interpolation=interpolation, max_gap=30).gaps) == 0


def test_knots_and_lists_of_changes_have_no_holes():
    assert not len(pp.Signal([0, 0.1, 0.2, 100], [0, 1, 0, 0]).gaps)
    pulses = np.append(0, 100 + 0.1 * np.arange(50))
    assert not len(pp.Signal(pulses, np.arange(51) % 2, interpolation="previous").gaps)
    irregular = np.cumsum(np.random.default_rng(0).exponential(size=100_000))
    assert not len(pp.Signal(irregular, irregular).gaps)


def test_quantities_keep_their_unit_at_every_entry_point(tmp_path):
    pq = pytest.importorskip("quantities")
    neo = pytest.importorskip("neo")
    train = neo.SpikeTrain(np.arange(5, 3000, 10) * pq.ms, t_stop=3 * pq.s)
    ramp = neo.AnalogSignal(np.arange(3000.0), "mV", sampling_rate=1 * pq.kHz)
    basis = pp.bases.Boxcar([0, 20] * pq.ms)
    in_seconds = pp.Events.from_neo(train)
    in_milliseconds = pp.Events(train, (0 * pq.s, 3 * pq.s), gaps=[(2999 * pq.ms, 3 * pq.s)])
    for events, second in ((in_seconds, 1), (in_milliseconds, 1000)):
        assert len(events.between(0 * pq.ms, 20 * pq.ms)) == len(events.split(0.02 * pq.s)[0]) == 2
        assert len(events.bin(100 * pq.ms)) == 30
        assert pp.summaries.interval_distribution(events, [9, 11] * pq.ms).values.tolist() == [0, 1]
        fit = pp.Fit.from_params(pp.GLM(basis, covariates=ramp), events, {"baseline": 1, "weights": 0.1, "coef": 1e-3})
        assert fit.intensity([1000] * pq.ms).mean == pytest.approx(np.exp(1.2))
        fit.save(tmp_path / "fit.nc")
        assert pp.load(tmp_path / "fit.nc").intensity([second]).mean == pytest.approx(np.exp(1.2))
    assert pp.Signal(np.arange(3000.0) * pq.ms, np.arange(3000.0))([1.0]) == 1000
    assert pp.Counts([1, 2], 50 * pq.ms, unit="s").window == (0, 0.1)
    plain = pp.Events([1.0], (0, 3))
    for call in (lambda: plain.split(20 * pq.ms), lambda: pp.fit(pp.GLM(basis), plain)):
        with pytest.raises(ValueError, match="unit"):
            call()
    with pytest.raises(ValueError, match="not one of time"):
        in_seconds.split(1 * pq.mV)


def test_neo_trials_and_labels():
    pq = pytest.importorskip("quantities")
    neo = pytest.importorskip("neo")
    block = neo.Block()
    for odour in ("mint", "lemon"):
        segment = neo.Segment(odour=odour)
        segment.spiketrains.extend([neo.SpikeTrain([0.5] * pq.s, t_stop=1, unit_id=k) for k in (7, 3)])
        block.segments.append(segment)
    trials = pp.Events.from_neo(block)
    assert [each.attributes["odour"] for each in trials] == ["mint", "lemon"] and trials[0].channel_names == (7, 3)
    assert [each.channel_names for each in pp.Events.from_neo(list(segment.spiketrains), trials=True)] == [None] * 2


def test_pynapple_keeps_its_times_intervals_and_trials():
    nap = pytest.importorskip("pynapple")
    epochs = nap.IntervalSet([100, 200], [110, 210], metadata={"light": ["on", "off"]})
    group = nap.TsGroup({7: nap.Ts(np.arange(100.05, 210, 0.1))}, time_support=epochs)
    assert [each.attributes["light"] for each in pp.Events.from_pynapple(group)] == ["on", "off"]
    for joined in (pp.Events.from_pynapple(group, gaps=True), pp.Events(group[7], epochs)):
        assert joined.gaps.tolist() == [[110, 200]] and len(joined) == 200 and joined.unit == "s"
    with pytest.raises(ValueError, match="Counts.from_pynapple"):
        pp.Counts(group.count(0.1), 0.1)
    first, second = pp.Counts.from_pynapple(group.count(0.1))
    assert (*first.window, *second.window) == pytest.approx((100, 110, 200, 210)) and first.channel_names == (7,)
    assert pp.Counts(group.count(0.1, epochs[1]), 0.1).window == pytest.approx((200, 210))
    times = np.arange(100, 211.0)
    position = pp.Signal(nap.TsdFrame(times, np.ones((111, 2)), columns=["x", "y"]).restrict(epochs), max_gap=np.inf)
    assert position.names == ("x", "y") and position.gaps.tolist() == [[110, 200]]

    spikes = nap.Ts(np.arange(0.05, 30, 0.1), time_support=nap.IntervalSet(0, 30))
    onsets = nap.Ts([5.0, 10, 15, 20])
    trials = pp.Events.from_pynapple(nap.compute_perievent(spikes, onsets, (-1, 1)))
    assert [(len(each), each.window, each.channel_names) for each in trials] == [(20, (-1, 1), None)] * 4
    units = nap.TsGroup({3: spikes, 9: spikes})
    trials = pp.Events.from_pynapple(nap.compute_perievent(units, onsets, (-1, 1)))
    assert [(len(each), each.channel_names) for each in trials] == [(40, (3, 9))] * 4


def test_pandas_keeps_its_labels_durations_and_dates():
    units = pd.Series([np.array([0.1]), np.array([[0.2], [0.3]])], index=[191, 6])
    assert pp.Events.from_trains(units, (0, 1)).channels.tolist() == [191, 6, 6]
    durations = pd.DataFrame({"time": pd.to_timedelta([500, 1500], "ms")})
    assert pp.Events.from_frame(durations, window=(0, 2)).times.tolist() == [0.5, 1.5]
    daily = pd.Series([1, 2, 3, 4], pd.date_range("2024-03-01", periods=4))
    counts = pp.Counts(daily, "1D")
    assert counts.origin == np.datetime64("2024-03-01") and counts.window == (0, 4)
    for width in (1, "1D"):
        with pytest.raises(ValueError, match="Add the missing rows"):
            pp.Counts(pd.concat([daily, daily.shift(6, "D")]), width)


LONG = pd.DataFrame(
    {
        "subject": [2, 1, 1, 2, 3, 1],
        "from": [0, 0, 4, 5, 0, 7],
        "to": [5, 4, 6, 8, 3, 9],
        "status": [1, 1, 0, 0, 0, 1],
        "arm": ["b", "a", "a", "b", "a", "a"],
    }
)


def test_a_long_table_gives_a_record_for_each_id():
    about = {"time": "to", "status": "status", "replicate": "subject", "attributes": "arm"}
    records = pp.Events.from_frame(LONG, window=("from", "to"), **about)
    assert [each.times.tolist() for each in records] == [[4, 9], [5], []]
    assert [each.window for each in records] == [(0, 9), (0, 8), (0, 3)] and records[0].gaps.tolist() == [[6, 7]]
    assert dict(records[1].attributes) == {"subject": 2, "arm": "b"}
    records = pp.Events.from_frame(LONG, window=dict.fromkeys(range(5), (0, 10)), gaps={3: [(1, 2)]}, **about)
    assert [each.domain.measure for each in records] == [10, 10, 10, 9, 10]
    patterns = pp.Pattern.from_frame(LONG, window=((0, 9), (0, 9)), x="from", y="to", replicate="subject", type="arm")
    assert [(len(each), each.type_names) for each in patterns] == [(k, ("a", "b")) for k in (3, 2, 1)]


def test_long_tables_name_their_faults():
    with pytest.raises(ValueError, match="overlap in time.*replicate='subject'"):
        pp.Events.from_frame(LONG, window=(0, 10), time="to")
    with pytest.raises(ValueError, match="row 2: the attribute 'status' is 0.0 here, but 1.0"):
        pp.Events.from_frame(LONG, window=(0, 10), time="to", replicate="subject", attributes="status")
    with pytest.raises(ValueError, match="no entry for the replicate 3"):
        pp.Events.from_frame(LONG, window={1: (0, 10), 2: (0, 10)}, time="to", replicate="subject")
    with pytest.raises(ValueError, match="row 3: The event at 8"):
        pp.Events.from_frame(LONG, window={1: (0, 10), 2: (0, 6), 3: (0, 5)}, time="to", replicate="subject")


def test_dated_records_each_count_from_their_own_start():
    frame = pd.DataFrame({"id": [1, 2], "date": ["2024-01-05", "2024-02-03"], "entry": ["2024-01-01", "2024-02-01"]})
    records = pp.Events.from_frame(frame, window=("entry", "2024-03-01"), replicate="id", timezone="Europe/Rome")
    assert [(*each.times, each.duration) for each in records] == [(4, 60), (2, 29)]


def test_several_columns_make_a_records_id():
    rows = pd.DataFrame({"odour": ["b", "a", "a", "b"], "trial": [1, 10, 2, 1], "time": [0.1, 0.2, 0.3, 0.4]})
    trials = pp.Events.from_frame(rows, window=(0, 1), replicate=["odour", "trial"])
    assert [(each.attributes["odour"], each.attributes["trial"], each.times.tolist()) for each in trials] == [
        ("a", 2, [0.3]),
        ("a", 10, [0.2]),
        ("b", 1, [0.1, 0.4]),
    ]
