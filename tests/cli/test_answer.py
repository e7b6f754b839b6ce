from dataclasses import replace

from posstend_jax.cli.answer import print_answer, print_reading
from posstend_jax.cli.terminal import make_console
from tests.results.by_hand import make_result


def printed(capsys, result):
    print_reading(make_console(), result.table)
    print_answer(make_console(), result)
    return capsys.readouterr().out


def test_the_answer_begins_with_now_then_gives_earlier_events_alarms_fit_and_warnings(capsys):
    result = make_result()
    result = replace(result, detection=replace(result.detection, warnings=("Few counts.",)))
    text = "\n".join(" ".join(line.split()) for line in printed(capsys, result).splitlines())
    parts = [
        "Now, in 2008, 1 event is going on: a rise of Flu in Ohio",
        "2 Ohio Flu 2008 2008 40 10 4.00",
        "Earlier events",
        "1 Utah Mumps 2007 2007 90 10 9.00",
        "Alarms: 2007 and 2008.",
        "Baseline 2001 to 2005",
        "Warning: Few counts.",
    ]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)


def test_a_hundred_alarms_fit_on_a_screen(capsys):
    places = [f"Place {number}" for number in range(40)]
    spikes = [(time % 39, time % 2, time, 50 + time) for time in range(6, 106)]
    rises = [(0, time) for time in range(6, 106)]
    text = printed(capsys, make_result(places, periods=110, spikes=spikes, rises=rises))
    assert "100 alarms" in text and "the latest in 2106" in text and "strongest of 100" in text
    assert len(text.splitlines()) <= 25 and len(text) < 2000


def test_labels_are_neither_markup_nor_control_codes(capsys):
    text = printed(capsys, make_result(["[/bold]:smile:", "\x1b[2J\x07\u202e"]))
    assert "[/bold]:smile:" in text and "\\x1b[2J\\x07\\u202e" in text
    assert text.replace("\n", "").isprintable()
