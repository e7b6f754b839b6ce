"""The in-control mean and spread of the directional statistic, without a simulation.

The statistic is sum(h * a) / sqrt(sum(h**2)), for independent standardised residuals `a` and
hot-spots h = max(a - lambda, 0). A moving average of Poisson counts nearly has Dickman's law, and
one of large overdispersed counts a gamma law. Each residual is taken to have the blend of the two
that has its own skewness and kurtosis.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from posstend_jax.tensor.products import HIGHEST

LARGEST_LAMBDA = 4.0
_LAMBDAS = np.linspace(0, LARGEST_LAMBDA, 161)
_LOG_SKEWS = np.linspace(math.log(0.02), math.log(200), 64)
_DICKMAN, _GAMMA = 9 / 8, 3 / 2  # Each law's excess kurtosis, over its skewness squared.
_LATTICE = 8192
LEAST_SPREAD = 0.25  # Where a hot-spot is all but impossible, one must not count as infinite.


def _gamma_moments(sign: int) -> Float[np.ndarray, "4 skew lambda"]:
    """E h**k for k from 1 to 4, where h = max(sign * a - lambda, 0)."""
    from scipy.special import gammainc, gammaincc, poch

    shape = 4 / np.exp(2 * _LOG_SKEWS)[:, None]
    edge = shape + sign * _LAMBDAS * np.sqrt(shape)
    tail = gammaincc if sign > 0 else gammainc
    beyond = [poch(shape, j) * tail(shape + j, np.maximum(edge, 0)) for j in range(5)]
    return np.array([_about(edge, beyond, k) * (sign / np.sqrt(shape)) ** k for k in range(1, 5)])


def _dickman_moments(sign: int) -> Float[np.ndarray, "4 skew lambda"]:
    """The same for a sum of Poisson jumps x up to 1, of density rate / x, by Fourier inversion."""

    def one(rate: float) -> list[np.ndarray]:
        steps = int(_LATTICE / max(20 * math.sqrt(rate / 2), 16))
        size = np.arange(1, steps + 1)
        rates = rate / size * np.where(size == steps, 0.5, 1)
        chance = np.fft.irfft(np.exp(np.fft.rfft(np.r_[0, rates], _LATTICE) - rates.sum()))
        centred = (np.arange(_LATTICE) - rates @ size + _LATTICE / 2) % _LATTICE - _LATTICE / 2
        a = sign * centred / math.sqrt(rates @ size**2)
        order = np.argsort(-a)
        last = np.searchsorted(-a[order], -_LAMBDAS)
        beyond = [np.r_[0, np.cumsum((chance * a**j)[order])][last] for j in range(5)]
        return [_about(_LAMBDAS, beyond, k) for k in range(1, 5)]

    return np.stack([one(rate) for rate in 8 / 9 / np.exp(2 * _LOG_SKEWS)], 1)


def _about(edge: np.ndarray, moments: list[np.ndarray], k: int) -> np.ndarray:
    """The k-th moment about `edge`, from those about 0."""
    return np.sum([math.comb(k, j) * (-edge) ** (k - j) * moments[j] for j in range(k + 1)], 0)


@cache
def _partial_moments(sign: int) -> Float[np.ndarray, "4 law lambda"]:
    """Dickman's laws, and then the gamma ones."""
    return np.maximum(np.concatenate([_dickman_moments(sign), _gamma_moments(sign)], 1), 0)


def cell_moments(
    lambdas: Float[Array, " lambda"], signs: tuple[int, ...]
) -> Float[Array, "5 side lambda law"]:
    """For each law, the means of h * a and h**2, their variances and their covariance."""
    table = jnp.asarray(np.stack([_partial_moments(sign) for sign in signs], 1), lambdas.dtype)
    at_lambdas = jnp.vectorize(lambda row: jnp.interp(lambdas, _LAMBDAS, row), signature="(n)->(k)")
    (m1, m2, m3, m4), c = at_lambdas(table).mT, lambdas[None, :, None]
    product = m2 + c * m1
    square = m4 + 2 * c * m3 + c**2 * m2
    return jnp.stack([product, m2, square - product**2, m4 - m2**2, m4 + c * m3 - product * m2])


def mean_and_spread(
    moments: Float[Array, "5 side lambda law"], skewness: Array, kurtosis: Array, judged: Array
) -> tuple[Float[Array, "side lambda"], Float[Array, "side lambda"]]:
    """Of the statistic over the cells that are `judged`. The kurtosis is the excess.

    The delta method gives the variance of its square, which is then taken to be a gamma variable.
    That keeps both right when a period has few hot-spots, or often none.
    """
    skewness, last = jnp.maximum(skewness, 1e-3).ravel(), len(_LOG_SKEWS) - 1
    place = jnp.clip((jnp.log(skewness) - _LOG_SKEWS[0]) / (_LOG_SKEWS[1] - _LOG_SKEWS[0]), 0, last)
    below = jnp.minimum(place.astype(jnp.int32), last - 1)
    gamma = (jnp.clip(kurtosis.ravel() / skewness**2, 1, 2) - _DICKMAN) / (_GAMMA - _DICKMAN)
    shares = jnp.where(judged.ravel()[:, None], jnp.stack([1 - gamma, gamma], 1), 0)
    above = shares * (place - below)[:, None]
    cells = jnp.zeros((last + 1, 2), moments.dtype).at[below].add(shares - above)
    totals = jnp.matmul(moments, cells.at[below + 1].add(above).T.ravel(), precision=HIGHEST)
    product, square, product_variance, square_variance, covariance = totals
    possible = (square > 1e-8) & (product > 1e-8)
    ratio = jnp.where(possible, product, 1) / jnp.where(possible, square, 1)
    size = jnp.where(possible, product, 1) * ratio
    variance = ratio**2 * (
        4 * product_variance - 4 * ratio * covariance + ratio**2 * square_variance
    )
    shrinkage = _log_root_mean(size**2 / jnp.maximum(variance, 1e-8))
    mean, spread = jnp.sqrt(size) * jnp.exp(shrinkage), -size * jnp.expm1(2 * shrinkage)
    spread = jnp.sqrt(jnp.maximum(jnp.where(possible, spread, 0), LEAST_SPREAD**2))
    return jnp.where(possible, mean, 0), spread


def _log_root_mean(shape: Array) -> Array:
    """log E sqrt(G), for a gamma variable G of mean 1. The series spares a cancellation."""
    small, large = jnp.minimum(shape, 4), jnp.maximum(shape, 4)
    exact = gammaln(small + 0.5) - gammaln(small) - jnp.log(small) / 2
    return jnp.where(shape < 4, exact, (1 / (24 * large**2) - 1) / (8 * large))


def mean_of_largest(lambdas: Float[Array, " lambda"], signs: tuple[int, ...]) -> Float[Array, ""]:
    """The mean of the largest standardised statistic, in the limit of many large counts.

    They are then jointly normal, with the correlations of their influence functions.
    """
    a = jnp.linspace(-7, 7, 141, dtype=lambdas.dtype)[None]
    chance = jax.nn.softmax(-(a**2) / 2)
    sided = jnp.concatenate([jnp.tile(sign * a, (len(lambdas), 1)) for sign in signs])
    h = jnp.maximum(sided - jnp.tile(lambdas, len(signs))[:, None], 0)

    def expected(values: Array) -> Array:
        return (chance * values).sum(1, keepdims=True)

    influence = h * sided - expected(h * sided) / expected(h**2) * h**2 / 2
    influence -= expected(influence)
    loadings = influence * jnp.sqrt(chance / expected(influence**2))
    noise = jax.random.normal(jax.random.key(0), (a.size, 2000), jnp.float32)
    draws = jnp.matmul(loadings, noise.astype(a.dtype), precision=HIGHEST)
    return (draws.max(0) - draws.min(0)).mean() / 2
