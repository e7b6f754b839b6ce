"""The logistic population curves of the paper's simulation."""

from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.optimize import least_squares
from scipy.special import expit

# (ceiling, midpoint, scale) from the paper's appendix, in 100,000s of people, with 1993 as period
# 1. Vermont and Virginia repeat South Carolina there, and so they do here.
_APPENDIX = {
    "Alabama": (80.6404, -4.0135, 66.0162),
    "Arizona": (82.7195, 2.6681, 12.4089),
    "Arkansas": (37.4245, -15.4787, 28.1058),
    "California": (541.8391, -8.4830, 33.6786),
    "Colorado": (98.7504, 17.0426, 28.2669),
    "Connecticut": (38.0542, -33.2342, 20.1424),
    "Delaware": (18.8717, 23.0528, 40.3679),
    "District of Columbia": (84.8814, 234.3312, 85.0780),
    "Florida": (472.3076, 32.7741, 35.0153),
    "Georgia": (128.0025, -1.0137, 17.0737),
    "Idaho": (47.9991, 46.7379, 38.0065),
    "Illinois": (130.1208, -16.1579, 8.3610),
    "Indiana": (87.0352, -26.3047, 42.7584),
    "Iowa": (110.5464, 168.3283, 154.6580),
    "Kansas": (35.6595, -33.1733, 38.3685),
    "Kentucky": (61.6822, -21.2109, 47.4401),
    "Louisiana": (138.2943, 170.8833, 212.9227),
    "Maine": (13.9479, -37.1852, 19.3080),
    "Maryland": (107.4051, 10.3277, 56.6712),
    "Massachusetts": (172.8622, 72.9025, 113.4860),
    "Michigan": (100.0291, -9.4310, 3.8436),
    "Minnesota": (79.6624, -10.0102, 41.2455),
    "Mississippi": (30.6879, -20.8025, 12.1407),
    "Missouri": (68.6103, -26.4275, 23.9467),
    "Montana": (65.8753, 179.3000, 92.5485),
    "Nebraska": (90.1254, 168.2284, 109.1338),
    "Nevada": (35.6347, 6.3429, 11.1336),
    "New Hampshire": (13.8539, -13.8127, 10.6643),
    "New Jersey": (92.5943, -21.7473, 13.7113),
    "New Mexico": (24.5653, -12.2919, 20.4325),
    "New York": (187.9958, -10.3970, 3.8098),
    "North Carolina": (209.7977, 25.8509, 34.7033),
    "North Dakota": (61.2268, 266.2989, 120.0412),
    "Ohio": (120.8197, -61.9571, 26.2627),
    "Oklahoma": (170.7639, 136.1955, 92.1323),
    "Oregon": (80.6280, 22.5818, 43.4817),
    "Pennsylvania": (119.5912, -156.0891, 4.3750),
    "Rhode Island": (10.6925, -17.1867, 7.8247),
    "South Carolina": (287.8320, 116.8317, 59.0815),
    "South Dakota": (63.0675, 210.4712, 100.9319),
    "Tennessee": (126.5228, 18.9025, 45.5198),
    "Texas": (1296.6000, 79.1413, 42.5022),
    "Utah": (87.5383, 44.0237, 32.6645),
    "Vermont": (287.8320, 116.8317, 59.0815),
    "Virginia": (287.8320, 116.8317, 59.0815),
    "Washington": (72.4669, 0.2911, 6.1436),
    "West Virginia": (40.7546, 388.1061, 1747.3000),
    "Wisconsin": (63.7490, -29.2415, 23.1078),
    "Wyoming": (60.6138, 173.6913, 66.5942),
}
STATES = tuple(_APPENDIX)


def logistic_curve(
    parameters: Float[ArrayLike, "*series 3"], periods: int
) -> Float[np.ndarray, "*series time"]:
    """`ceiling / (1 + exp(-(t - midpoint) / scale))` at `t = 1, ..., periods`.

    Args:
        parameters: `(ceiling, midpoint, scale)` along the last axis. A negative scale falls.
        periods: How many periods to give.

    Example:
        >>> logistic_curve([10.0, 2.0, 1.0], 3).round(2)
        array([2.69, 5.  , 7.31])
    """
    ceiling, midpoint, scale = np.split(np.asarray(parameters, dtype=float), 3, axis=-1)
    return ceiling * expit((np.arange(1, periods + 1) - midpoint) / scale)


def paper_population(
    trend: Literal["increasing", "decreasing"] | str = "increasing", periods: int = 26
) -> Float[np.ndarray, "49 time"]:
    """The population of each of `STATES`, in 100,000s.

    The decreasing curve is the increasing one with its scale negated, stretched to start from
    the same size, on a floor of 1. Neither has noise.
    """
    parameters = np.array(list(_APPENDIX.values()))
    rising = logistic_curve(parameters, periods)
    if trend == "increasing":
        return rising
    if trend == "decreasing":
        falling = logistic_curve(parameters * [1, 1, -1], periods)
        return 1 + (rising[:, :1] - 1) * falling / falling[:, :1]
    raise ValueError(f"population must be 'increasing' or 'decreasing', not {trend!r}.")


def fit_logistic(population: Float[ArrayLike, "*series time"]) -> Float[np.ndarray, "*series 3"]:
    """Fit `logistic_curve` to each series by nonlinear least squares.

    A series that shows no bend leaves the ceiling undetermined; it is held below 1,000 times the
    largest size. The fitted curve is then well determined, though its parameters are not.

    Args:
        population: Positive sizes at `t = 1, 2, ...` along the last axis; NaN where unknown.

    Returns:
        `(ceiling, midpoint, scale)` along the last axis.

    Example:
        >>> fit_logistic(logistic_curve([80.0, 5.0, 12.0], 26)).round(3)
        array([80.,  5., 12.])
    """
    sizes = np.atleast_1d(np.asarray(population, dtype=float))
    if np.any(sizes <= 0) or np.isinf(sizes).any():
        raise ValueError("Populations must be positive and finite; write NaN where one is unknown.")
    if np.any(np.isfinite(sizes).sum(axis=-1) < 3):
        raise ValueError("A logistic curve has 3 parameters, so each series needs 3 known sizes.")
    return np.apply_along_axis(_fit_series, -1, sizes)


def _fit_series(sizes: Float[np.ndarray, " time"]) -> Float[np.ndarray, " 3"]:
    time = np.flatnonzero(np.isfinite(sizes)) + 1.0
    top = np.nanmax(sizes)
    share = sizes[np.isfinite(sizes)] / top

    # (log ceiling, intercept, slope) stays finite for a flat series, where the scale does not.
    def residual(x: np.ndarray) -> np.ndarray:
        return np.exp(x[0]) * expit(x[1] + x[2] * time) - share

    def jacobian(x: np.ndarray) -> np.ndarray:
        curve, room = residual(x) + share, expit(-x[1] - x[2] * time)
        return np.column_stack([curve, curve * room, curve * room * time])

    def fit_from(ceiling: float) -> tuple[float, np.ndarray]:
        slope, intercept = np.polyfit(time, np.log(share / (ceiling - share)), 1)
        bounds = ([-np.inf] * 3, [np.log(1e3), np.inf, np.inf])
        start = [np.log(ceiling), intercept, slope]
        options: dict[str, Any] = dict(jac=jacobian, x_scale="jac", ftol=1e-4, gtol=1e-12)
        fit = least_squares(residual, start, bounds=bounds, **options)
        return fit.cost, fit.x

    _, (log_ceiling, intercept, slope) = min(map(fit_from, (1.02, 2.0, 20.0)), key=lambda f: f[0])
    scale = 1 / (slope or 1e-15)
    return np.array([top * np.exp(log_ceiling), -intercept * scale, scale])
