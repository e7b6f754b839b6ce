"""Choose the background's basis sizes, its roughness and lambda from the data, on the host."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import mul
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, ArrayLike

from posstend_jax.decomposition.fit import as_lambdas, fit_problem
from posstend_jax.decomposition.objective.cells import Cells
from posstend_jax.decomposition.objective.checks import checked_problem
from posstend_jax.decomposition.objective.likelihood import deviance
from posstend_jax.decomposition.objective.problem import Covariates, Modes, Penalties, Problem
from posstend_jax.decomposition.objective.roughness import Roughness
from posstend_jax.decomposition.result import Decomposition
from posstend_jax.decomposition.solvers.plan import Plan, make_plan
from posstend_jax.decomposition.statistic import period_sums
from posstend_jax.notices import PosstendWarning
from posstend_jax.tensor.bases import Basis, bspline_basis
from posstend_jax.tensor.products import Matrices
from posstend_jax.tensor.sharding import call_automatically

LARGEST_CORE = 1000
MULTIPLES = tuple(c * 10.0**k for k in range(-2, 6) for c in (1, 3))[:-1]
UNCONVERGED = "A fit did not converge, so its candidate was passed over."
LEAST_DISPERSION = 1e-15  # Stands in for 0, where a fold's share of the cases does not vary.


class BasisChoice(NamedTuple):
    """The best sizes, their splines, and the score of every set of sizes that was tried."""

    sizes: tuple[int, ...]
    background: tuple[Array, ...]
    scores: dict[tuple[int, ...], float]


class LambdaChoice(NamedTuple):
    """The best lambda, and the held-out deviance for each of `lambdas`, a mean over folds."""

    best: float
    lambdas: np.ndarray
    deviance: np.ndarray


@dataclass(frozen=True)
class RoughnessChoice:
    """What `select_roughness` returns.

    Attributes:
        multiples: The best for each mode, or None where it has no penalty.
        roughness: The matrices times those, for `decompose`.
        scores: The held-out deviance of every set of multiples that was tried.
    """

    multiples: tuple[float | None, ...]
    roughness: Matrices
    scores: dict[tuple[float | None, ...], float]


def select_basis_sizes(
    counts: ArrayLike,
    population: ArrayLike | None = None,
    candidates: Sequence[Sequence[int]] | None = None,
    *,
    degree: int = 2,
    penalty: float = math.inf,
    dispersion: ArrayLike | None = None,
    covariates: Covariates | None = None,
) -> BasisChoice:
    """Choose B-spline sizes by generalised cross-validation: cells * deviance / (cells - df)**2.

    The search changes one mode at a time, from the largest sizes, until no change helps.

    Args:
        counts, population, dispersion, covariates: As for `decompose`.
        candidates: The sizes to try for each mode. By default all from 1, up to a core of about
            1,000 coefficients.
        degree: Of the splines. A size too small for it gets the highest degree that it can.
        penalty: The lambda of the fits, which keeps large outliers from bending the background.
            Each hot-spot then counts as a degree of freedom. By default there are none.
    """
    problem = checked_problem(
        counts, population, None, (None,) * np.ndim(counts), None, dispersion, covariates
    )
    shape = problem.counts.shape
    if candidates is None:
        candidates = [range(1, min(n, round(LARGEST_CORE ** (1 / len(shape)))) + 1) for n in shape]
    if len(candidates) != len(shape) or not all(
        np.ndim(sizes) == 1 and len(sizes) and 1 <= min(sizes) <= max(sizes) <= n
        for sizes, n in zip(candidates, shape, strict=True)
    ):
        raise ValueError(
            f"candidates needs a list of sizes for each mode of shape {shape}, each size from 1 to "
            f"the mode's length, but is {candidates}."
        )
    _require_positive(penalty, "penalty")
    largest = tuple(int(max(sizes)) for sizes in candidates)
    observed = int((problem.observed()[1] > 0).sum())
    scores: dict[tuple[int, ...], float] = {}

    def splines(sizes: tuple[int, ...]) -> tuple[Array, ...]:
        pairs = zip(shape, sizes, strict=True)
        return tuple(bspline_basis(n, k, min(degree, k - 1), dtype=problem.dtype) for n, k in pairs)

    def score(sizes: tuple[int, ...]) -> float:
        if sizes not in scores:
            # Columns of zeros give every candidate one shape, and so one compilation.
            pairs = zip(splines(sizes), largest, strict=True)
            bases = tuple(np.pad(b, ((0, 0), (0, most - b.shape[1]))) for b, most in pairs)
            padded = problem._replace(background=bases)
            fit = fit_problem(padded, penalty)
            misfit, hotspots = _deviance(make_plan(padded), padded, fit, padded.counts, 1.0)[0]
            spare = (
                observed - math.prod(sizes) - np.count_nonzero(fit.coefficients) - float(hotspots)
            )
            if not fit.converged[0]:
                warnings.warn(UNCONVERGED, PosstendWarning, stacklevel=3)
            usable = fit.converged[0] and spare > 0
            scores[sizes] = observed * float(misfit) / spare**2 if usable else math.inf
        return scores[sizes]

    best, previous = largest, None
    while best != previous:
        previous = best
        for mode, sizes in enumerate(candidates):
            best = min(
                ((*best[:mode], int(k), *best[mode + 1 :]) for k in sorted(sizes)), key=score
            )
    if math.isinf(scores[best]):
        raise ValueError(f"{observed} observed cells are too few for any candidate's coefficients.")
    return BasisChoice(best, splines(best), scores)


def select_lambda(
    counts: ArrayLike,
    population: ArrayLike | None,
    lambdas: ArrayLike | Sequence[float] | None,
    background: Sequence[Basis],
    hotspot: Sequence[Basis] | None = None,
    *,
    weights: ArrayLike | None = None,
    folds: int = 5,
    seed: int = 0,
    dispersion: ArrayLike | None = None,
    covariates: Covariates | None = None,
    roughness: Penalties | None = None,
    direction: Literal["both", "up", "down"] = "both",
    groups: Modes | None = None,
) -> LambdaChoice:
    """Choose lambda by cross-validation over cases. Arguments are as for `decompose`.

    Holding out cells would say nothing of a hot-spot that is one cell. Instead every case goes to
    a random fold, which splits Poisson counts into independent Poisson tensors. Each fit scales
    lambda by the square root of its share of the cases, as the noise scales. Counts must be whole
    numbers. With a dispersion, each cell's shares are drawn from a Dirichlet distribution, which
    gives independent negative-binomial folds. Overdispersion beyond
    `dispersion` is common to the folds, and so is read as hot-spots.
    """
    problem = checked_problem(
        counts,
        population,
        weights,
        background,
        hotspot,
        dispersion,
        covariates,
        roughness,
        direction,
        groups,
    )
    _check_folds(problem, folds)
    if lambdas is None:
        lambdas = fit_problem(problem, None).lambdas
    grid = np.asarray(as_lambdas(lambdas), float)
    _require_positive(grid, "lambdas")
    misfit = _held_out_deviance(problem, grid, folds, seed)
    if _passed_over(misfit).all():
        raise ValueError("no lambda's fit converged in every fold. Try larger ones, or float64.")
    return LambdaChoice(float(grid[misfit == misfit.min()].max()), grid, misfit)


def select_roughness(
    counts: ArrayLike,
    population: ArrayLike | None,
    background: Sequence[Basis],
    roughness: Penalties,
    *,
    candidates: Sequence[float] = MULTIPLES,
    penalty: float = math.inf,
    folds: int = 5,
    seed: int = 0,
    dispersion: ArrayLike | None = None,
    covariates: Covariates | None = None,
) -> RoughnessChoice:
    """Choose a multiple of each mode's roughness, by `select_lambda`'s cross-validation over cases.

    From the middle candidate, the search moves one mode at a time to a neighbouring candidate,
    for as long as that lowers the held-out deviance.

    Args:
        counts, population, background, dispersion, covariates: As for `decompose`.
        roughness: A matrix or None for each mode, such as `difference_penalty` gives.
        candidates: The multiples to try: by default from 0.01 to 100,000, two to a decade.
        penalty: The lambda of the fits, which keeps large outliers from asking for a rough
            background. By default there are no hot-spots.
        folds, seed: As for `select_lambda`.
    """
    problem = checked_problem(
        counts, population, None, background, None, dispersion, covariates, roughness
    )
    if not problem.roughness:
        raise ValueError(
            "roughness needs a matrix for at least one mode, such as difference_penalty(8)."
        )
    _check_folds(problem, folds)
    _require_positive(penalty, "penalty")
    grid = np.unique(np.asarray(candidates, float)).tolist()
    if not (grid and all(0 < multiple < math.inf for multiple in grid)):
        raise ValueError(f"candidates must be positive and finite numbers, not {candidates}.")
    given = [problem.roughness.own(mode) for mode in range(problem.counts.ndim)]
    modes = [mode for mode, matrix in enumerate(given) if matrix is not None]
    scores: dict[tuple[float | None, ...], float] = {}

    def multiples(place: tuple[int, ...]) -> tuple[float | None, ...]:
        return tuple(grid[place[modes.index(k)]] if k in modes else None for k in range(len(given)))

    def score(place: tuple[int, ...]) -> float:
        if (key := multiples(place)) not in scores:
            terms = zip(problem.roughness.terms, place, strict=True)
            scaled = Roughness(tuple(jax.tree.map(partial(mul, grid[k]), t) for t, k in terms))
            misfit = _held_out_deviance(
                problem._replace(roughness=scaled), np.array([penalty]), folds, seed
            )
            scores[key] = float(misfit[0])
        return scores[key]

    best, previous = (len(grid) // 2,) * len(modes), None
    while best != previous:
        previous = best
        for k in range(len(modes)):
            near = [j for j in (best[k], best[k] - 1, best[k] + 1) if 0 <= j < len(grid)]
            best = min(((*best[:k], j, *best[k + 1 :]) for j in near), key=score)
    if _passed_over(np.array(list(scores.values()))).all():
        raise ValueError(
            "no candidate's fit converged in every fold. Try smaller ones, or float64."
        )
    pairs = zip(multiples(best), given, strict=True)
    return RoughnessChoice(
        multiples(best), tuple(None if r is None or c is None else c * r for c, r in pairs), scores
    )  # type: ignore


def _check_folds(problem: Problem, folds: int) -> None:
    if not isinstance(folds, int | np.integer) or folds < 2:
        raise ValueError(f"folds must be an integer of at least 2, not {folds}.")
    whole = np.asarray(problem.counts)
    if len(fractions := np.argwhere(whole % 1 > 0)):
        cell = tuple(fractions[0].tolist())
        raise ValueError(
            f"counts must be whole numbers, to share their cases among folds, but cell {cell} is "
            f"{whole[cell]}."
        )


def _held_out_deviance(problem: Problem, grid: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """For each lambda, the mean over folds, or infinity if a fit did not converge.

    A roughness is a prior, which the number of cases does not change, so it is not scaled.
    """
    whole = np.asarray(problem.counts)
    generator, share = np.random.default_rng(seed), 1 - 1 / folds
    remaining, total = np.nan_to_num(whole).astype(np.int64), np.zeros(len(grid))
    for fold in range(folds):
        held = generator.binomial(remaining, _next_share(generator, problem, folds, folds - fold))
        remaining -= held
        held = held.astype(whole.dtype)
        train = problem._replace(counts=whole - held, population=problem.population * share)
        train = train._replace(dispersion=jax.tree.map(lambda a: a / share, problem.dispersion))
        found = fit_problem(train, grid * math.sqrt(share))
        misfit = _deviance(make_plan(train), train, found, held, 1 / (folds - 1))[:, 0]
        total += np.where(found.converged, misfit, np.inf)
    return total / folds


def _next_share(
    generator: np.random.Generator, problem: Problem, folds: int, left: int
) -> np.ndarray | float:
    """The share of each cell's remaining cases that goes to the first of `left` folds."""
    if problem.dispersion is None or left == 1:
        return 1 / left
    shape = 1 / (folds * np.maximum(np.asarray(problem.dispersion, float), LEAST_DISPERSION))
    return generator.beta(shape, (left - 1) * shape, problem.counts.shape)


@partial(jax.jit, static_argnames="plan")
def _deviance(plan: Plan, problem: Problem, fit: Decomposition, test: Array, scale: float) -> Array:
    """For each lambda, the deviance of `test` from `scale` times the fit, and the hot cells.

    A share of a negative-binomial count has the whole's dispersion over that share.
    """

    def sums(problem: Problem, fit: Decomposition, test: Array, scale: float) -> Array:
        def measure(cells: Cells, mean: Array, effect: Array) -> tuple[Array, Array]:
            seen = cells.population > 0
            y = jnp.where(seen, cells.spread(test), 1)
            tiny = jnp.finfo(mean.dtype).tiny ** 0.5
            fitted = jnp.where(seen, jnp.maximum(scale * mean * jnp.exp(effect), tiny), 1)
            dispersion = jax.tree.map(lambda a: a / scale, cells.dispersion)
            return deviance(y, fitted, dispersion), (effect != 0).astype(mean.dtype)

        return period_sums(plan, problem, fit, measure).sum(axis=1)

    return call_automatically(sums, PartitionSpec(), problem, fit, test, scale)


def _require_positive(values: ArrayLike, name: str) -> None:
    if not (np.asarray(values) > 0).all():
        raise ValueError(f"{name} must be positive, not {values}.")


def _passed_over(scores: np.ndarray) -> np.ndarray:
    """Which are infinite, with a warning to the caller's caller if any is."""
    if (failed := np.isinf(scores)).any():
        warnings.warn(UNCONVERGED, PosstendWarning, stacklevel=3)
    return failed
