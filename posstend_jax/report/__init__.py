"""The HTML report, and its figures as functions. Matplotlib loads when a plot is first used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from posstend_jax.report.page import render_report as render_report
from posstend_jax.report.page import write_report

if TYPE_CHECKING:
    from posstend_jax.report.plots import (
        plot_chart,
        plot_heatmap,
        plot_hotspots,
        plot_map,
        plot_overview,
        plot_series,
    )
    from posstend_jax.report.study_plots import plot_delays, plot_found

__all__ = [
    "plot_chart",
    "plot_delays",
    "plot_found",
    "plot_heatmap",
    "plot_hotspots",
    "plot_map",
    "plot_overview",
    "plot_series",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        module = "study_plots" if name in ("plot_delays", "plot_found") else "plots"
        return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
