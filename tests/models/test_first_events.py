"""Sequences whose windows were opened by an event."""

import numpy as np
import pytest

import ppmodels as pp


@pytest.fixture(scope="module")
def visits():
    rng = np.random.default_rng(0)
    return [pp.Events(np.append(0, np.sort(rng.uniform(0, 2, rng.poisson(2)))), (0, 2)) for _ in range(40)]


def test_scoring_the_first_events_is_refused(visits):
    with pytest.raises(ValueError, match="40 of 40 records.*after_first_event"):
        pp.fit(pp.Poisson(), visits, "mle")
    with pytest.raises(ValueError, match="very start.*after_first_event"):
        pp.fit(pp.SemiMarkov(), visits)


def test_as_history_they_leave_the_rate_alone(visits):
    fit = pp.fit(pp.Poisson(), [each.after_first_event() for each in visits], "mle")
    assert not fit.notes and fit.params["rate"] == pytest.approx((sum(map(len, visits)) - 40) / 80)


@pytest.mark.parametrize("origin", [0.0, 1.7e9])
def test_ties_with_the_first_event_go_with_it(origin):
    after = pp.Events(origin + np.array([0, 0, 1.0]), (origin, origin + 2)).after_first_event()
    assert (len(after.history), len(after)) == (2, 1)


@pytest.mark.parametrize("times", [[], [2.0]])
def test_a_record_needs_time_after_one(times):
    with pytest.raises(ValueError, match="no time after a first event"):
        pp.Events(times, (0, 2)).after_first_event()
