"""The tracker on scores that are written out: 10 cases are expected, and a score is 2 more."""

import numpy as np
import pytest

from posstend_jax.detection.divisions import Grouping, divisions
from posstend_jax.detection.naming import Part
from posstend_jax.detection.outbreak import Period
from posstend_jax.detection.tracker import Tracker

NAN = np.nan


def period(counts, mean, sd):
    nowhere = np.zeros(counts.shape, bool)
    return Period(
        counts, (counts - mean) / sd, mean + 0 * nowhere, sd + 0 * nowhere, nowhere, nowhere
    )


def followed(scores, named, totals=(), longest=52):
    """The events after each period. `named` has each alarm's parts, as lists of locations.

    Scores are (location, time) or (location, category, time). `totals` are the alarms of the map's.
    """
    scores = np.array(scores, float)
    scores = scores.reshape(len(scores), -1, scores.shape[-1])
    levels, seen = divisions(Grouping(), *scores.shape[:2]), []
    tracker = Tracker(scores.shape[:2], levels, None, longest)
    for time in range(scores.shape[-1]):
        counts, places = 10 + 2 * scores[..., time], len(scores)
        periods = (
            period(counts, 10.0, 2.0),
            period(counts.sum(0)[None], 10.0 * places, 2 * places**0.5),
        )
        parts = [
            Part("scattered" if isinstance(each, tuple) else "local", 0, 1, np.array(each))
            for each in named.get(time, ())
        ]
        wide = [Part("local", 0, 1, np.array([0]))] * (time in totals)
        tracker.update(time, periods[: len(levels)], [parts, wide][: len(levels)])
        seen.append(tracker.events())
    return seen


def statuses(seen, id=1):
    return [next((e.status for e in events if e.id == id), None) for events in seen]


def test_an_event_reaches_back_to_its_first_raised_period_and_sums_its_cells():
    (event,) = followed([[0, -1, 2.5, 2, 5, 3, 0, 0, 0, 0]], {4: [[0]]})[-1]
    assert (event.start, event.first_alarm, event.end, event.ongoing) == (2, 4, 5, False)
    assert (event.observed, event.expected, event.peak_observed) == (65, 40, 20)
    assert event.evidence == pytest.approx(9.688, abs=1e-3)  # of a normal score of 12.5 / 2


@pytest.mark.parametrize("weak", [0, -5])
def test_one_weak_period_does_not_end_it_and_two_end_a_spike(weak):
    seen = followed([[5, weak, 5, 0, -1, 0]], {0: [[0]], 2: [[0]]})
    assert statuses(seen) == ["new", *["continuing"] * 4, "ended"] and len(seen[-1]) == 1
    assert statuses(followed([[5, 0, 0]], {0: [[0]]})) == ["new", "continuing", "ended"]


def test_missing_counts_do_not_end_it_and_a_long_lull_does():
    assert followed([[5, *[NAN] * 20]], {0: [[0]]})[-1][0].ongoing
    assert statuses(followed([[5, *[0.95] * 9]], {0: [[0]]}))[-2:] == ["continuing", "ended"]


def test_what_has_ended_never_changes():
    seen = followed([[5, 0, 0, 3, 6]], {0: [[0]], 4: [[0]]})
    second, first = seen[-1]
    assert (first.id, first.start, first.end, first.status) == (1, 0, 0, "ended")
    assert (second.id, second.start, second.status) == (2, 3, "new")


def test_it_keeps_its_id_as_it_grows_and_when_another_joins_it():
    scores = [[5, 5, 5, 5], [0, 0, 4, 4], [0, 6, 6, 6]]
    seen = followed(scores, {0: [[0]], 1: [[2], [0]], 2: [[0, 1], [2]], 3: [[2, 0, 1]]})
    assert {(e.id, e.locations) for e in seen[2]} == {(1, (0, 1)), (2, (2,))}
    (event,) = seen[3]
    assert (event.id, event.merged, event.kind, event.locations) == (1, (2,), "cluster", (0, 2, 1))


def test_neighbouring_outbreaks_do_not_chain_through_a_shared_edge():
    seen = followed([[6, 6], [2, 2], [0, 6]], {0: [[0, 1]], 1: [[2, 1]]})
    assert {event.locations for event in seen[-1]} == {(0, 1), (2, 1)}


def test_a_scattered_event_becomes_local_once_a_cell_is_named():
    seen = followed([[2, 0], [2.5, 6]], {0: [(1, 0)], 1: [[1]]})
    assert [(e.id, e.kind, e.locations) for (e,) in seen] == [
        (1, "scattered", (1, 0)),
        (1, "local", (1,)),
    ]
    assert seen[-1][0].first_alarm == 0


def test_a_rise_of_all_is_one_event_that_takes_in_its_first_place():
    scores = np.zeros((6, 9))
    scores[0, 1], scores[:, 2:5] = 5, 5
    seen = followed(scores, {1: [[0]], 2: [[3]]}, totals=(2, 3))
    assert [(e.id, e.kind) for e in seen[1]] == [(1, "local")]
    (event,) = seen[-1]
    assert (event.id, event.kind, event.start, event.end) == (1, "everywhere", 1, 4)
    assert (event.observed, event.expected, event.status) == (430, 240, "ended")


@pytest.mark.parametrize(("named", "kind"), [({1: [[2]]}, "local"), ({}, "scattered")])
def test_a_total_that_one_place_explains_is_that_places_event(named, kind):
    scores = np.zeros((6, 3))
    scores[2, 1:] = 15
    (event,) = followed(scores, named, totals=(1, 2))[-1]
    assert (event.kind, event.locations, event.observed) == (kind, (2,), 80)


def test_a_far_worse_place_stays_an_event_of_its_own_in_a_rise_of_all():
    scores = np.full((8, 3), 5.0)
    scores[2] = 40
    assert {e.kind for e in followed(scores, {0: [[2]]}, totals=(0,))[-1]} == {
        "everywhere",
        "local",
    }


def test_a_lasting_rise_goes_on_for_a_cycle_and_is_then_the_new_level():
    seen = statuses(followed([[5] * 14], {0: [[0]]}, longest=12))
    assert seen == ["new", *["continuing"] * 10, *["new level"] * 3]


def test_an_event_whose_place_falls_silent_is_unreported_until_it_is_back():
    seen = followed([[5, NAN, NAN, NAN, 5], [0] * 5], {0: [[0]]})
    assert statuses(seen) == ["new", "continuing", "continuing", "unreported", "continuing"]
    assert not seen[3][0].ongoing and seen[4][0].expected == 20


@pytest.mark.parametrize(
    ("scores", "caution"),
    [
        ([[0, NAN, NAN, 10, 0, 0], [0] * 6], "backlog"),
        ([[0, NAN, NAN, 60, 0, 0], [0] * 6], None),
        ([[0, -4, -4, 8, 0, 0], [0] * 6], "backlog"),
        ([[0, 0, 0, 6, -4.5, 0], [0] * 6], "corrected"),
        ([[[0, 0, 0, 6, 0, 0]] * 3, [[0] * 6] * 3], "all categories"),
        ([[0, 0, 0, 6, 0, 0], [0] * 6], None),
    ],
)
def test_faults_of_the_data_get_a_caution(scores, caution):
    assert followed(scores, {3: [[0]]})[-1][0].caution == caution


def test_an_event_with_a_caution_ranks_below_a_weaker_one():
    first, second = followed([[NAN, NAN, 10], [0, 0, 4]], {2: [[0], [1]]})[-1]
    assert first.evidence < second.evidence and (first.caution, second.caution) == (None, "backlog")
