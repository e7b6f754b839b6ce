import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

from posstend_jax import report
from tests.report.examples import HOSTILE, example, squares


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_the_chart_marks_the_alarms_against_the_limit():
    drawn = lines(report.plot_chart(example()))
    assert drawn["alarm"].tolist() == [[9, 9], [11, 9]]
    assert drawn["limit"][0, 1] == 2.5 and drawn["CUSUM"][0, 0] == 6


def test_a_series_has_its_counts_band_and_hot_spots():
    ax = report.plot_series(example(), "California", "Mumps")
    assert lines(ax)["hot-spot"].tolist() == [[9, 400]]
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band.min(), band.max()], 30 + 2 * np.sqrt(30) * np.array([-1, 1]))


def test_hot_spots_come_strongest_first():
    titles = [ax.get_title("left") for ax in report.plot_hotspots(example(), most=2).axes]
    assert titles == ["California, Mumps", "District of Columbia, Pertussis"]


def test_the_heat_map_keeps_the_most_unusual_locations():
    ax = report.plot_heatmap(example(), 2011, most=2)
    assert [text.get_text() for text in ax.get_xticklabels()] == [
        "District of Columbia",
        "Maryland",
    ]
    assert ax.lines[0].get_xydata().tolist() == [[0, 2], [1, 0]]


def test_the_map_colours_and_outlines_the_right_state():
    ax = report.plot_map(example())
    shapes, outlined = ax.collections
    california = [text.get_text() for text in ax.texts].index("CA")
    assert to_hex(shapes.to_rgba(shapes.get_array())[california]) == "#b92b1b"
    assert [path.vertices[0].tolist() for path in outlined.get_paths()] == [[0, 4]]
    assert not report.plot_map(example(), "2009", "Measles").collections[1].get_paths()


def test_the_overview_totals_each_axis():
    result = example(["a", "b"], spikes=())
    categories, locations, times = report.plot_overview(result.table).axes
    total = np.nansum(result.table.counts)
    assert sum(bar.get_width() for bar in categories.patches) == total
    assert sum(bar.get_width() for bar in locations.patches) == total
    assert times.lines[0].get_ydata().sum() == total


def test_dollar_signs_are_not_read_as_mathematics():
    labels = (HOSTILE[2], "$\\nonsense$\x00")
    result, geojson = example(labels, labels, spikes=[(0, 1, 8, 99)]), squares(labels)
    for figure in (
        report.plot_hotspots(result),
        report.plot_heatmap(result).figure,
        report.plot_map(result, category=labels[0], geojson=geojson).figure,
        report.plot_overview(result, geojson=geojson),
    ):
        figure.draw_without_rendering()  # Unescaped, these labels raise a parse error.
        assert any(r"\$" in text.get_text() for text in figure.findobj(plt.Text))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: report.plot_series(example(), "Narnia", "Mumps"), "no location 'Narnia'"),
        (lambda: report.plot_series(example(), "Ohio"), "Name a category"),
        (lambda: report.plot_heatmap(example(), "1066"), "no period"),
        (lambda: report.plot_hotspots(example(), most=0), "at least 1"),
        (lambda: report.plot_map(example(["a", "b"], spikes=())), "geojson"),
    ],
)
def test_bad_requests_are_refused_before_a_figure_opens(call, message):
    with pytest.raises(ValueError, match=message):
        call()
    assert not plt.get_fignums()


def test_the_page_does_not_load_matplotlib():
    code = "import sys, posstend_jax.report; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
