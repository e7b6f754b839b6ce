"""Choose the background's bases from the baseline: the smoothest that fit the series' levels.

It needs only each series' total, and runs on the host so that a rejected choice compiles nothing.
"""

import math
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from posstend_jax.methods.paper.statistic import CASES_A_COEFFICIENT, default_background, spline
from posstend_jax.tensor.maps import spatial_basis
from posstend_jax.tensor.products import Matrices

# The published model stands unless the baseline is this many standard errors from fitting it.
CLEAR_MISFIT = 4.0
# A mean count below this says too little of the fit to be counted.
LEAST_INFORMATIVE = 0.05
_LARGEST_MAP = 25
_PLACES_A_COLUMN = 3
_FIT_STEPS = 30
_ALTERNATIONS = 8
# A surface that falls to this share of the usual rate is on its way to 0: it has no best fit.
_VANISHED = 1e-8


class Bases(NamedTuple):
    """One basis a mode, and the kind that the locations got."""

    background: Matrices
    kind: Literal["published", "spline", "map", "identity"]


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.inf)


def _shared_mean(counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The exposure times each category's rate in each period, interpolated where it is unknown."""
    cases = np.nansum(counts, axis=0).reshape(-1, counts.shape[-1])
    at_risk = np.where(np.isnan(counts), 0, exposure).sum(axis=0).reshape(cases.shape)
    rates, periods = _ratio(cases, at_risk), np.arange(counts.shape[-1])
    for rate, known in zip(rates, at_risk > 0, strict=True):
        if known.any():
            rate[:] = np.interp(periods, periods[known], rate[known])
    return exposure * rates.reshape(counts.shape[1:])


def _at_own_level(counts: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The mean, scaled to each series' total. A series with no count keeps it as it is."""
    total = np.where(np.isnan(counts), 0, mean).sum(axis=-1, keepdims=True)
    return mean * np.where(total > 0, _ratio(np.nansum(counts, axis=-1, keepdims=True), total), 1)


def level_forecast(
    counts: Float[np.ndarray, "*cell time"], population: Float[np.ndarray, "*cell time"]
) -> Float[np.ndarray, "*cell time"]:
    """Each series' own level times its category's course over time, for the NaN cells too."""
    mean = population
    for _ in range(_ALTERNATIONS if np.isnan(counts).any() else 1):
        mean = _at_own_level(counts, _shared_mean(counts, mean))
    return mean


def _fitted_totals(
    totals: Float[np.ndarray, "batch series"],
    exposure: Float[np.ndarray, "batch series"],
    dispersion: Float[np.ndarray, "batch series"],
    design: Float[np.ndarray, "series column"],
) -> Float[np.ndarray, "batch series"]:
    """A negative-binomial regression for each row, by Fisher scoring in bounded steps."""
    mean = exposure
    for _ in range(_FIT_STEPS):
        weighted = design.T * (1 / (1 + dispersion * mean))[:, None]
        information = (weighted * mean[:, None]) @ design + 1e-9 * np.eye(design.shape[1])
        move = (design @ np.linalg.solve(information, weighted @ (totals - mean)[..., None]))[
            ..., 0
        ]
        mean = mean * np.exp(move / np.maximum(np.abs(move).max(axis=1, keepdims=True), 1))
    return mean


class _Levels:
    """The baseline's series totals, and the noise in them that the series' own periods show."""

    def __init__(self, counts: np.ndarray, population: np.ndarray) -> None:
        held, self.periods = ~np.isnan(counts), counts.shape[-1]
        shared, own = (
            held * _shared_mean(counts, population),
            held * level_forecast(counts, population),
        )
        informative = own > 0
        fitted = informative.any(axis=-1).sum() + informative.any(axis=0).sum()
        self.freedom = max(informative.sum() - fitted + informative.any(axis=(0, -1)).sum(), 1)
        squares = (np.nan_to_num(counts) - own) ** 2 * (informative.sum() / self.freedom)
        # On this scale every series of more than a few cases counts the same.
        excess, size = ((part / (1 + own) ** 2).sum() for part in (squares - own, own**2))
        dispersion = max(excess / size, 0) if size else 0.0
        self.totals, self.shared, self.at_risk = (
            np.nansum(counts, axis=-1),
            shared,
            held * population,
        )
        self.dispersion = dispersion * _ratio((shared**2).sum(axis=-1), shared.sum(axis=-1) ** 2)

    def fit(self, design: np.ndarray, by_category: bool) -> bool:
        """Whether the totals lie about a surface in this design, as near as their noise allows.

        The design has a row for each location if `by_category`, and otherwise for each series.
        """
        exposure = self.shared.sum(axis=-1)
        if not by_category:
            exposure = self.at_risk.sum(axis=-1) * _ratio(self.totals.sum(), self.at_risk.sum())
        totals, exposure, dispersion = (
            array.reshape(len(array), -1).T if by_category else array.reshape(1, -1)
            for array in (self.totals, exposure, self.dispersion)
        )
        mean = _fitted_totals(totals, exposure, dispersion, design)
        if (mean < _VANISHED * exposure).any():
            return False
        used = (mean > LEAST_INFORMATIVE) | (totals > 0)
        freedom = used.sum() - np.minimum(used.sum(axis=1), design.shape[1]).sum()
        if freedom < 1:
            return True
        mean, totals, dispersion = (
            np.maximum(mean[used], LEAST_INFORMATIVE),
            totals[used],
            dispersion[used],
        )
        chi_square = np.sum((totals - mean) ** 2 / (mean + dispersion * mean**2))
        # An error in the dispersion matters only to counts that are not rare.
        exposed = np.mean(mean / (mean + self.periods))
        variance = np.mean(2 + 1 / mean) / freedom + 2 * exposed**2 / self.freedom
        # The cube root of such a ratio is nearly normal.
        return (chi_square / freedom) ** (1 / 3) <= 1 + CLEAR_MISFIT * math.sqrt(variance) / 3


def choose_bases(
    counts: Float[np.ndarray, "*cell time"],
    population: Float[np.ndarray, "*cell time"],
    baseline: int,
    coordinates: ArrayLike | None,
) -> Bases:
    """The published splines; or a smooth surface for each category; or a curve for each series."""
    shape, cases = counts.shape, float(np.nansum(counts[..., :baseline]))
    over_map = None if coordinates is None else _map_basis(coordinates, shape[0])
    levels = _Levels(counts[..., :baseline].astype(float), population[..., :baseline].astype(float))
    published = default_background(shape, cases)
    if levels.fit(reduce(np.kron, [np.asarray(b, float) for b in published[:-1]]), False):
        return Bases(published, "published")

    def with_time(locations: np.ndarray | None) -> Matrices:
        curves = math.prod(shape[1:-1]) * (shape[0] if locations is None else locations.shape[1])
        # However rare the cases, a curve must be able to follow a trend.
        size = np.clip(cases // (CASES_A_COEFFICIENT * curves), 2, min(shape[-1] // 2, 4))
        return (locations, *(None,) * (len(shape) - 2), spline(shape[-1], int(size)))  # type: ignore

    along_line = np.asarray(spline(shape[0], min(shape[0], 5)), float)
    for kind, basis in (("spline", along_line), ("map", over_map)):
        if basis is not None and levels.fit(basis, True):
            return Bases(with_time(basis), kind)  # type: ignore
    return Bases(with_time(None), "identity")


def _map_basis(coordinates: ArrayLike, locations: int) -> np.ndarray:
    if np.shape(coordinates) != (locations, 2):
        raise ValueError(
            f"coordinates has shape {np.shape(coordinates)}, but needs ({locations}, 2): a row for "
            "each location"
        )
    places = len(np.unique(np.asarray(coordinates), axis=0))
    size = min(max(places // _PLACES_A_COLUMN, 1), _LARGEST_MAP)
    return np.asarray(spatial_basis(np.asarray(coordinates), size), float)
