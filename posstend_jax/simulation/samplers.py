"""Poisson and negative-binomial draws by inversion, with no loop and no rejection.

Every draw is a fixed sequence of elementwise operations on its own uniforms, so a batch runs at the
speed of its average member. The arithmetic is float32 on the distance from the mean, which stays
exact to the integer at means where float32 on the count itself does not.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

# Below this mean the distribution function is summed; from it on, its inverse is expanded.
_SMALL_MEAN = 12.0
_TERMS = 35


@partial(jax.jit, static_argnames="shape")
def _random_bits(key: PRNGKeyArray, shape: tuple[int, ...], stream: int) -> Array:
    """Threefry-2x32 of `(stream, position)`; stream 0 is `jax.random.bits` for JAX's default keys.

    Written out, it fuses with the sampler into one kernel. JAX's own is a loop on the CPU, which
    takes 2 to 6 times as long to compile as all the rest.
    """
    if math.prod(shape) >= 2**32:
        raise ValueError(
            f"shape {shape} has too many draws for one key; split the key and the mean"
        )
    words = jax.random.key_data(key)
    first, second = words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    schedule = (first, second, first ^ second ^ 0x1BD11BDA)
    x, y = first + jnp.uint32(stream), second + jax.lax.iota(jnp.uint32, math.prod(shape))
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x = x + y
            y = x ^ (y << turn | y >> 32 - turn)
        x, y = x + schedule[group % 3], y + (schedule[(group + 1) % 3] + group)
    return (x ^ y).reshape(shape)


def _uniform(key: PRNGKeyArray, shape: tuple[int, ...], stream: int = 0) -> Array:
    """Midpoints of 2**24 equal parts of (-1, 1), all of which float32 holds exactly."""
    odd = (_random_bits(key, shape, stream) >> 7).astype(jnp.int32) | 1
    return (odd - 2**24).astype(jnp.float32) * 2.0**-24


def _normal(uniform: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(uniform)


def sample_normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Standard normal draws in float32, which compile far sooner than `jax.random.normal`'s."""
    return _normal(_uniform(key, shape))


def _polynomial(x: Array, *coefficients: float | Array) -> Array:
    """The polynomial with these coefficients, constant term first."""
    value = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        value = (value + coefficient) * x
    return value + coefficients[0]


def _summed_quantile(uniform: Array, mean: Array) -> Array:
    # Were the terms the same for all replicates, XLA would store each one in a kernel of its own.
    mean = mean + 0 * uniform
    term = jnp.exp(-mean)
    rest = (1 + uniform) / 2
    count = jnp.zeros_like(rest)
    for k in range(1, _TERMS + 1):
        rest = rest - term
        count = count + (rest > 0)
        term = term * (mean * (1 / k))
    # Rounding can leave the sum short of the largest uniforms, which would then count every term.
    return jnp.minimum(count, jnp.floor(mean + 6 * jnp.sqrt(mean) + 3))


def _quantile_less_mean(uniform: Array, mean: Array) -> Array:
    """The normal expansion of the `x` at which `gammaincc(x, mean)` is the given probability."""
    s = _normal(uniform) * jax.lax.rsqrt(mean)
    first = s * _polynomial(
        s, 1, 1 / 6, -1 / 72, 1 / 270, -23 / 17280, 19 / 34020, -11237 / 43545600
    )
    second = _polynomial(s, 1 / 3, -1 / 36, 7 / 810, -7 / 1944, 0.00174)
    third = _polynomial(s, -8 / 405, 671 / 38880, -0.0137)
    return mean * first + second + third / mean


def _poisson_quantile(uniform: Array, mean: Array) -> Array:
    single = mean.astype(jnp.float32)
    small = _summed_quantile(uniform, jnp.minimum(single, _SMALL_MEAN))
    whole = jnp.floor(mean)
    offset = _quantile_less_mean(uniform, jnp.maximum(single, _SMALL_MEAN))
    large = jnp.maximum(whole + jnp.floor((mean - whole).astype(jnp.float32) + offset), 0)
    count = jnp.where(single < _SMALL_MEAN, small, large)
    # XLA would compute the draws again for each use, unless they end in a division.
    return count.astype(mean.dtype) / jnp.where(mean >= 0, 1, jnp.nan).astype(mean.dtype)


def _unit_gamma(uniforms: list[Array], variance: Array) -> Array:
    """Gamma draws of mean 1, from four uniforms each.

    The Cornish-Fisher expansion gives a gamma whose shape is larger by 3, where it is accurate.
    `Gamma(a) = Gamma(a + 1) * U**(1 / a)` then takes the shape down exactly, a step at a time.
    """
    z = _normal(uniforms[0])
    square = z * z
    raised = _polynomial(
        jnp.sqrt(variance / (1 + 3 * variance)),
        1,
        z,
        (square - 1) / 3,
        z * (square - 7) / 36,
        _polynomial(square, 16, -7, -3) / 810,
        z * _polynomial(square, -433, 256, 9) / 38880,
        _polynomial(square, 1472, -923, -243, 12) / 204120,
    )
    steps = [jnp.log(jnp.abs(uniforms[k + 1])) * variance / (1 + k * variance) for k in range(3)]
    return (1 + 3 * variance) * jnp.maximum(raised, 0) * jnp.exp(sum(steps))


@jax.jit
def _sample_poisson(key: PRNGKeyArray, mean: Array) -> Array:
    mean = jax.lax.stop_gradient(mean.astype(jnp.result_type(mean, float)))
    return _poisson_quantile(_uniform(key, mean.shape), mean)


@jax.jit
def _sample_negative_binomial(key: PRNGKeyArray, mean: Array, dispersion: Array) -> Array:
    shape = jnp.broadcast_shapes(mean.shape, dispersion.shape)
    mean = jnp.broadcast_to(mean.astype(jnp.result_type(mean, float)), shape)
    dispersion = jnp.broadcast_to(dispersion.astype(jnp.float32), shape)
    uniforms = [_uniform(key, shape, stream) for stream in range(5)]
    mixed = mean * _unit_gamma(uniforms[1:], dispersion).astype(mean.dtype)
    mixed = jnp.where((dispersion >= 0) & (mean >= 0), mixed, jnp.nan)
    return _poisson_quantile(uniforms[0], jax.lax.stop_gradient(mixed))


def sample_poisson(key: PRNGKeyArray, mean: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """Poisson draws, with the shape and floating dtype of `mean`.

    A mean of 0 gives 0; a negative, infinite or NaN mean gives NaN. Each tail ends at a probability
    of about 1e-7. For one key, a draw rises with its mean, so scenarios that share a key share
    their noise.

    >>> draws = sample_poisson(jax.random.key(0), jnp.full(100_000, 4.0))
    >>> round(float(draws.mean()), 1), round(float(draws.var()), 1)
    (4.0, 4.0)
    """
    return _sample_poisson(key, jnp.asarray(mean))


def sample_negative_binomial(
    key: PRNGKeyArray, mean: Float[ArrayLike, "..."], dispersion: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """Draws with variance `mean + dispersion * mean**2`, in the floating dtype of `mean`.

    `mean` and `dispersion` broadcast against each other. A dispersion of 0 gives Poisson draws,
    and a negative one NaN.

    >>> draws = sample_negative_binomial(jax.random.key(0), jnp.full(100_000, 4.0), 0.5)
    >>> round(float(draws.mean())), round(float(draws.var()))
    (4, 12)
    """
    return _sample_negative_binomial(key, jnp.asarray(mean), jnp.asarray(dispersion))
