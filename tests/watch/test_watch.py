import json
import os
import zipfile
from dataclasses import replace

import numpy as np
import pytest

import posstend_jax as ps
from bench import weekly_replay

pytestmark = pytest.mark.usefixtures("quick_calibration")

OPTIONS = {"arl0": 20, "season": None}
ARRAYS = "alarm statistic cusum expected sd score p_value evidence since hotspot effect shift_ratio"
ARRAYS += " widespread_alarm shift_flagged"
PEOPLE = np.geomspace(1e4, 4e4, 20)[:, None, None]


@pytest.fixture(scope="module")
def counts():
    mean = PEOPLE / 1000 * np.ones((20, 4, 70))
    mean[3, 1, 48:56] *= 3
    mean[15, 2, 60:] *= 2
    counts = np.random.default_rng(0).poisson(mean).astype(float)
    counts[5, 0, 45] = np.nan
    counts.flags.writeable = False
    return counts


def watching(counts, periods):
    return ps.Watch(counts[..., :periods], PEOPLE, baseline=40, **OPTIONS)


def at(watch, location):
    return next(event for event in watch.events if event.locations == (location,))


@pytest.mark.parametrize("saved_at", [(), (40, 49, 52, 57, 58, 69)])
def test_a_watch_gives_the_bits_that_detect_does_wherever_it_is_saved(counts, tmp_path, saved_at):
    result, watch, new = ps.detect(counts, PEOPLE, 40, **OPTIONS), watching(counts, 40), []
    for period in range(40, 70):
        if period in saved_at:
            watch.save(tmp_path / "kept")
            watch = ps.Watch.load(tmp_path / "kept")
        update = watch.update(counts[..., period])
        for name in ARRAYS.split():
            np.testing.assert_array_equal(getattr(update, name), getattr(result, name)[..., period])
        new += [event.id for event in update.events if event.status == "new"]
    assert update.events == watch.events == result.events and result.hotspot.sum() > 10
    assert sorted(new) == sorted(event.id for event in result.events)
    np.testing.assert_array_equal(watch.detection().hotspot, result.hotspot)


@pytest.mark.slow
@pytest.mark.parametrize("known", ["covariates", "expected"])
def test_strata_regions_and_backgrounds_are_stored_and_go_on(counts, tmp_path, known):
    given = PEOPLE / 1000 * np.ones(70) if known == "expected" else np.arange(70) % 7 == 0

    def during(times):
        return {known: given[..., times] if known == "expected" else {"Sunday": given[times]}}

    options = OPTIONS | {"strata": 1, "regions": np.arange(20) // 5}
    result = ps.detect(counts, PEOPLE, 40, **options, **during(slice(None)))
    ps.Watch(counts[..., :60], PEOPLE, baseline=40, **options, **during(slice(60))).save(tmp_path)
    watch = ps.Watch.load(tmp_path)
    with pytest.raises(ValueError, match="the expected counts too|with the covariates ..Sunday"):
        watch.update(counts[..., 60])
    for period in range(60, 65):
        update = watch.update(counts[..., period], **during(period))
        np.testing.assert_array_equal(update.score, result.score[..., period])
    revised = watch.revise(counts, **during(slice(None)))
    np.testing.assert_array_equal(revised.widespread_alarm, result.widespread_alarm)
    assert [e.expected for e in revised.events] == [e.expected for e in result.events]
    assert revised.settings["totals"] == ["strata", "region", "everywhere"]


def test_an_update_touches_no_old_period(counts):
    watch = watching(np.tile(counts[..., :40], 8), 300)
    watch.update(counts[..., 0])
    watch._parts[0] = watch._parts[0].first(0)
    assert watch.update(counts[..., 1]).period == 301
    assert len(watch._run.detector.tracker._cells) < 80


def test_revisions_keep_ids_and_can_withdraw_an_event(counts):
    watch = watching(counts, 62)
    over, going = at(watch, 3), at(watch, 15)
    assert (over.status, going.status) == ("ended", "new") and over.id < going.id
    revised = counts[..., :65].copy()
    revised[3, 1, 48:56] = counts[3, 1, 30:38]
    result = watch.revise(revised)
    assert result.limit == watch.limit and ps.Change(over.id, "withdrawn") in watch.changes
    assert (at(watch, 15).id, at(watch, 15).status) == (going.id, "continuing")
    assert result.events[-1] == replace(over, event=len(result.events), status="withdrawn")
    assert watch.update(counts[..., 65]).hotspot[15, 2] and at(watch, 15).id == going.id


def test_a_dismissal_is_stored_and_lapses(counts, tmp_path):
    watch = watching(counts, 64)
    id = watch.dismiss(at(watch, 15).id, "more tests").id
    watch.save(tmp_path)
    watch = ps.Watch.load(tmp_path)
    watch.update(counts[..., 64])
    assert (at(watch, 15).status, at(watch, 15).note) == ("dismissed", "more tests")
    worse = counts[..., 65].copy()
    worse[15, 2] *= 3
    assert ps.Change(id, "worse") in watch.update(worse).changes
    assert at(watch, 15).status == "continuing"


def test_bad_input_leaves_the_watch_as_it_was(counts):
    watch, given = watching(counts, 48), counts[..., 48].copy()
    for call, message in (
        (lambda: watch.update(counts[:5, :, 48]), "one period of this watch has .20, 4."),
        (lambda: watch.update(-given), "negative"),
        (lambda: watch.revise(counts[..., :47]), "has seen .20, 4, 48."),
        (lambda: watch.revise(np.tile(counts, (2, 1, 1))), "need a population"),
        (lambda: watch.revise(counts, coordinates=np.ones((20, 2))), "set with no map"),
        (lambda: watch.revise(counts, strata=1), "set with no strata"),
        (lambda: watch.update(given, expected=given), "takes no expected counts"),
        (lambda: ps.Watch(counts, method="paper"), "needs method='adaptive'"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="'arl' is not one"):
        ps.Watch(counts, arl=3)
    watch.update(given)
    given[:] = 0  # The watch has its own copy.
    np.testing.assert_array_equal(watch.detection().score, watching(counts, 49).detection().score)


@pytest.fixture(scope="module")
def saved(counts, tmp_path_factory):
    watching(counts, 62).save(path := tmp_path_factory.mktemp("watch") / "watch.zip")
    return path


def test_damage_anywhere_is_a_clear_error_or_changes_nothing(saved, tmp_path):
    whole, path, events, refused = (
        saved.read_bytes(),
        tmp_path / "damaged",
        ps.Watch.load(saved).events,
        0,
    )
    places = [*range(0, len(whole), 97), *range(len(whole) - 400, len(whole))]
    flipped = (whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :] for i in places)
    for content in (b"", whole[:-30], *flipped):
        path.write_bytes(content)
        try:
            watch = ps.Watch.load(path)
        except ValueError as error:
            assert "is damaged" in str(error)
            refused += 1
        else:  # Such as in a member's date.
            assert watch.events == events
            np.testing.assert_array_equal(
                watch._parts[0].counts, ps.Watch.load(saved)._parts[0].counts
            )
    assert refused > len(places) / 2


@pytest.mark.parametrize(
    ("member", "message"), [("watch.json", "Upgrade it"), ("counts.npy", "pickle")]
)
def test_a_later_format_and_a_pickle_are_refused(saved, tmp_path, member, message):
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(tmp_path / "watch.zip", "w") as new:
        for name in set(old.namelist()) - {member}:
            new.writestr(name, old.read(name))
        with new.open(member, "w") as file:
            if member == "counts.npy":
                np.save(file, np.array([{}], object))
            else:
                file.write(
                    json.dumps(json.loads(old.read(member)) | {"format_version": 99}).encode()
                )
    with pytest.raises(ValueError, match=message):
        ps.Watch.load(tmp_path)


def test_a_full_disk_leaves_the_old_file(saved, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before, watch = saved.read_bytes(), ps.Watch.load(saved)
    watch.dismiss(1)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        watch.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.filterwarnings("ignore::posstend_jax.PosstendWarning")
def test_utahs_outbreak_keeps_one_id_while_its_reports_come_in(shared_data):
    table, ids, new = ps.read_table(shared_data / "nndss_weekly.csv"), set(), []
    utah, category = table.locations.index("Utah"), table.categories.index("Cryptosporidiosis")
    for _, watch in weekly_replay.replay(table, "2007-W29", "2007-W39"):
        ids |= {e.id for e in watch.events if (e.locations[0], e.category) == (utah, category)}
        new += [event.id for event in watch.events if event.status == "new"]
    assert len(ids) == 1 and ids <= set(new) and len(new) == len(set(new))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::posstend_jax.PosstendWarning")
def test_a_new_location_joins_off_the_map(counts):
    points = np.argwhere(np.ones((4, 5)))[:19]
    watch = ps.Watch(counts[:19, :, :52], baseline=40, coordinates=points, **OPTIONS)
    id, grown = at(watch, 3).id, counts[..., :55].copy()
    grown[19, 0, 53:] *= 4
    result = watch.revise(grown)
    assert at(watch, 3).id == id and at(watch, 19).status == "new" and result.hotspot[19, 0, 54]
    assert "1 location" in " ".join(result.warnings)
