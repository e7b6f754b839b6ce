"""Turn a user's arrays into checked NumPy arrays, or say what is wrong with them."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from posstend_jax.tensor.arrays import refuse_sparse

LEAST_BASELINE = 4
_LARGEST_COUNT = 1e12

Labels = Sequence[Sequence[str]]


class Counts(NamedTuple):
    """Checked arrays of one shape, with time last. Broadcast ones are not expanded."""

    counts: np.ndarray
    population: np.ndarray
    suppressed: np.ndarray
    suppressed_below: int  # 0 for none
    excluded: np.ndarray  # judged, but never learned from
    corrected: np.ndarray | None = None  # missing, because the source gave a negative count
    expected: np.ndarray | None = None  # the user's background
    covariates: Mapping[str, np.ndarray] = MappingProxyType({})
    share: np.ndarray | None = None  # of the final count that should be in; None if all is
    exposure_variance: np.ndarray | None = None  # of the log population, with its estimated factors
    shared_variance: np.ndarray | None = None  # the part of that which is common to the locations
    lasting_variance: np.ndarray | None = None  # and the part that goes on into later periods

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Counts":
        """With a function applied to every array."""
        own = (function(each) if isinstance(each, np.ndarray) else each for each in self)
        covariates = {name: function(each) for name, each in self.covariates.items()}
        return Counts._make(own)._replace(covariates=covariates)

    def during(self, times: slice) -> "Counts":
        """Some periods alone."""
        return self.mapped(lambda each: each[..., times])

    def first(self, periods: int) -> "Counts":
        """The first periods alone."""
        return self.during(slice(periods))


def joined(parts: Sequence[Counts]) -> Counts:
    """Consecutive periods as one."""
    if len(parts) == 1:
        return parts[0]
    arrays = {
        name: np.concatenate([getattr(part, name) for part in parts], -1)
        for name, each in parts[0]._asdict().items()
        if isinstance(each, np.ndarray)
    }
    covariates = {
        name: np.concatenate([part.covariates[name] for part in parts], -1)
        for name in parts[0].covariates
    }
    return parts[0]._replace(**arrays, covariates=covariates)


def _numbers(values: ArrayLike, name: str) -> np.ndarray:
    refuse_sparse(values, name)
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.asanyarray(values)
        array = array if array.dtype.kind == "f" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers, NaN if missing: {error}") from None
    return np.asarray(np.ma.filled(array, np.nan))


def _broadcast(array: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        example = (shape[0], *(1,) * (len(shape) - 2), shape[-1])
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast against counts of shape "
            f"{shape}; give it an axis of length 1 where it does not vary, as in {example}"
        ) from None


def _excluded(exclude: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.asarray(False if exclude is None else exclude)
    if mask.dtype != bool:
        raise ValueError(
            f"exclude must be True for each cell to leave out and False elsewhere, not of type "
            f"{mask.dtype}; for periods 3 and 4, pass np.isin(np.arange({shape[-1]}), [3, 4])"
        )
    return _broadcast(mask, shape, "exclude")


def _refuse_cells(bad: np.ndarray, values: np.ndarray, labels: Labels | None, message: str) -> None:
    if not bad.any():
        return
    index = tuple(int(i) for i in np.unravel_index(np.argmax(bad), bad.shape))
    cell = ", ".join(axis[i] for axis, i in zip(labels, index, strict=True)) if labels else index
    others = int(bad.sum()) - 1
    where = f"{cell}" + (f" (and {others:,} more)" if others else "")
    raise ValueError(message.format(value=f"{values[index]:g}", cell=where))


def check_counts(
    counts: ArrayLike,
    population: ArrayLike | None,
    suppressed_below: int | None = None,
    suppressed: ArrayLike | None = None,
    labels: Labels | None = None,
    exclude: ArrayLike | None = None,
) -> Counts:
    """Check shapes and values. `labels` has a name for each index of each axis."""
    counts = _numbers(counts, "counts")
    if counts.ndim < 2 or counts.size == 0:
        raise ValueError(
            f"counts has shape {counts.shape}, but needs at least two axes, none empty, with "
            "locations first and time last; pass one series as counts[None, :]"
        )
    if labels is not None and tuple(map(len, labels)) != counts.shape:
        raise ValueError(f"labels must hold a name for each index of the axes {counts.shape}")
    population = _numbers(1.0 if population is None else population, "population")
    population = _broadcast(population, counts.shape, "population")
    missing = np.isnan(counts)
    for bad, values, message in (
        (np.isinf(counts), counts, "the count at {cell} is infinite; use NaN for a missing count"),
        (counts < 0, counts, "the count at {cell} is negative ({value}); use NaN if it is unknown"),
        (counts > _LARGEST_COUNT, counts, "the count at {cell} is {value}; the limit is 1e12"),
        (
            np.isinf(population) | (population < 0),
            population,
            "the population at {cell} is {value}; it must be finite and not negative",
        ),
        (
            np.isnan(population) & ~missing,
            counts,
            "the population at {cell} is missing; supply it, or make the count missing too",
        ),
        (
            (population == 0) & (counts > 0),
            counts,
            "there are {value} cases at {cell} in a population of 0; correct one or the other",
        ),
    ):
        _refuse_cells(bad, values, labels, message)

    excluded = _excluded(exclude, counts.shape)
    if suppressed_below is None:
        if suppressed is not None:
            raise ValueError("suppressed needs suppressed_below, the least count that is published")
        return Counts(counts, population, np.broadcast_to(False, counts.shape), 0, excluded)
    if not isinstance(suppressed_below, Integral) or suppressed_below < 2:
        raise ValueError(f"suppressed_below must be a whole number from 2, not {suppressed_below}")
    if suppressed is None:
        suppressed = ~missing.all(axis=tuple(range(counts.ndim - 1)))
    mask = _broadcast(np.asarray(suppressed, dtype=bool), counts.shape, "suppressed")
    return Counts(counts, population, mask & missing, int(suppressed_below), excluded)


def _named_covariates(covariates: Any, axes: int) -> Mapping[str, Any]:
    if covariates is None or isinstance(covariates, Mapping):
        return covariates or {}
    if not isinstance(covariates, list | tuple) and np.ndim(covariates) != axes + 1:
        raise ValueError(
            f"covariates has shape {np.shape(covariates)}, but must be (k, *counts.shape), or a "
            "list of k arrays that each broadcast against counts; put a single one in a list"
        )
    return {f"covariate {index}": each for index, each in enumerate(covariates)}


def with_known(
    data: Counts,
    covariates: Any = None,
    expected: ArrayLike | None = None,
    corrected: ArrayLike | None = None,
    labels: Labels | None = None,
) -> Counts:
    """Check what else is known of the cells, and add it."""
    shape, counted = data.counts.shape, ~np.isnan(data.counts) | data.suppressed

    def checked(values: ArrayLike, name: str) -> np.ndarray:
        array = _broadcast(_numbers(values, name), shape, name)
        message = name.replace("{", "{{").replace("}", "}}") + " is {value} at {cell}"
        message += "; it must be finite wherever there is a count"
        _refuse_cells(np.isinf(array) | (np.isnan(array) & counted), array, labels, message)
        return array

    named = _named_covariates(covariates, len(shape))
    named = {str(name): checked(each, str(name)) for name, each in named.items()}
    if expected is not None:
        if named:
            raise ValueError("expected is taken as true, so covariates can add nothing; give one")
        expected = checked(expected, "expected")
        message = "expected is {value} at {cell}; it must not be negative, nor 0 where cases came"
        bad = (expected < 0) | ((expected == 0) & (data.counts > 0))
        _refuse_cells(bad, expected, labels, message)
    mask = _broadcast(
        np.asarray(False if corrected is None else corrected, bool), shape, "corrected"
    )
    return data._replace(corrected=mask, expected=expected, covariates=named)


def check_baseline(baseline: int, data: Counts, monitored: int = 1) -> None:
    """Raise unless the baseline is long enough, holds data, and leaves periods to monitor."""
    periods = data.counts.shape[-1]
    if not isinstance(baseline, Integral):
        raise ValueError(f"baseline must be a whole number of periods, not {baseline!r}")
    if baseline < LEAST_BASELINE:
        raise ValueError(f"the baseline has {baseline} periods and needs at least {LEAST_BASELINE}")
    if periods < baseline + monitored:
        raise ValueError(
            f"a baseline of {baseline} periods needs at least {baseline + monitored} in all, and "
            f"there are {periods}; shorten the baseline, to no fewer than {LEAST_BASELINE}"
        )
    first = data.first(baseline)
    held = ~np.isnan(first.counts) & (first.population > 0) & ~first.excluded
    held = int(held.reshape(-1, baseline).any(axis=0).sum())
    if held < LEAST_BASELINE:
        excluding = bool(first.excluded.any())
        raise ValueError(
            f"only {held} of the baseline's {baseline} periods hold a count"
            f"{' that is not excluded' * excluding}, and at least "
            f"{LEAST_BASELINE} must; end the baseline later{', or exclude less' * excluding}"
        )
