"""The ledger on made-up events, whose own ids change from one run to the next."""

from dataclasses import replace

import pytest

from posstend_jax.detection.result import Event
from posstend_jax.watch.ledger import Ledger

SOME = Event(0, "local", 0, (3,), 10, 12, 11, True, 90, 30, 3, 8, 1, "new", (), 36, 10)


def event(id, **fields):
    return replace(SOME, id=id, **fields)


def run(ledger, *tracked):
    ledger.match(tracked)
    return [(each.id, each.change) for each in ledger.update(tracked, whole=True)]


def statuses(ledger):
    return {id: each.status for id, each in ledger.events.items()}


@pytest.fixture
def ledger():
    ledger = Ledger()
    assert run(ledger, event(1), event(2, locations=(5,))) == [(1, "new"), (2, "new")]
    return ledger


def test_ids_outlast_a_renumbering_and_new_is_said_once(ledger):
    later = event(1, locations=(9,)), event(2, locations=(5,), start=9), event(3, end=13)
    assert run(ledger, *later) == [(3, "new")]
    assert {id: e.locations for id, e in ledger.events.items()} == {1: (3,), 2: (5,), 3: (9,)}
    assert run(ledger, *later) == [] and set(statuses(ledger).values()) == {"continuing"}


def test_a_withdrawn_event_that_comes_back_is_not_new(ledger):
    assert run(ledger, event(1, locations=(5,))) == [(1, "withdrawn")]
    assert statuses(ledger) == {1: "withdrawn", 2: "continuing"} and not ledger.events[1].ongoing
    assert run(ledger, event(1, locations=(5,))) == []
    assert run(ledger, event(1, locations=(5,)), event(2, start=13, end=13)) == [(1, "resumed")]


@pytest.mark.parametrize("other", [{"category": 1}, {"start": 15, "end": 16}, {"peak_observed": 0}])
def test_another_category_time_or_direction_is_another_event(ledger, other):
    assert run(ledger, event(1, **other), event(2, locations=(5,))) == [
        (3, "new"),
        (1, "withdrawn"),
    ]


def test_events_merge_under_the_older_id_and_get_theirs_back_if_they_part(ledger):
    assert run(ledger, event(7, kind="cluster", locations=(5, 3))) == [(2, "merged"), (1, "grew")]
    assert ledger.events[1].merged == (2,) and list(ledger.events) == [1]
    assert run(ledger, event(1, locations=(5,)), event(2)) == []
    assert {(e.locations, e.merged) for e in ledger.events.values()} == {((3,), ()), ((5,), ())}
    assert set(statuses(ledger).items()) == {(1, "continuing"), (2, "continuing")}


def test_when_a_revision_cuts_an_event_the_part_that_goes_on_keeps_the_id():
    ledger = Ledger()
    run(ledger, event(1, end=30))
    assert run(ledger, event(1, end=24, ongoing=False), event(2, start=28, end=31)) == []
    assert statuses(ledger) == {1: "continuing", 2: "ended"} and ledger.events[1].start == 28


def test_a_dismissal_holds_until_the_event_is_clearly_worse(ledger):
    other = event(2, locations=(5,))
    assert ledger.dismiss(1, "a batch").note == "a batch"
    assert run(ledger, event(1, end=15, peak_observed=60), other) == []
    assert statuses(ledger)[1] == "dismissed" and ledger.events[1].ongoing
    assert run(ledger, event(1, end=16, peak_observed=80), other) == [(1, "worse")]
    assert (ledger.events[1].status, ledger.events[1].note) == ("continuing", "a batch")
    with pytest.raises(ValueError, match="no event has the id 3; the ids run from 1 to 2"):
        ledger.dismiss(3, "")


def test_a_dismissed_event_cannot_hide_one_that_it_takes_in(ledger):
    ledger.dismiss(1, "")
    assert run(ledger, event(1, kind="cluster", locations=(3, 5))) == [(2, "merged"), (1, "worse")]
    assert ledger.dismiss(2, "").id == 1


def test_a_local_event_that_becomes_widespread_keeps_its_id_and_is_news(ledger):
    wide = event(1, kind="everywhere", locations=tuple(range(9)))
    assert run(ledger, wide, event(2, locations=(5,))) == [(1, "widespread")]
    assert run(ledger, wide) == [(2, "merged")]


@pytest.mark.parametrize("status", ["unreported", "new level"])
def test_an_event_that_stops_with_no_end_says_so_once(ledger, status):
    tracked = event(1, ongoing=False, status=status), event(2, locations=(5,))
    assert run(ledger, *tracked) == [(1, status)] and run(ledger, *tracked) == []
    assert statuses(ledger)[1] == status
    assert run(ledger, event(1), tracked[1]) == [(1, "resumed")]
