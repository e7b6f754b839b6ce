"""exp and log for the solvers' inner loops.

In float64, XLA's CPU versions were half the cost of a Newton step. These are short rational
functions that vectorise. They run about twice as fast, and their error is a few times what
rounding the argument already causes. Other dtypes use XLA's own.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

MANTISSA_BITS = 52
BIASED = 2.0**MANTISSA_BITS + 1023  # Adding this to an integer leaves its exponent in the low bits.
ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
ONE_BITS = 0x3FF0000000000000
TWO_TO_52_BITS = 0x4330000000000000


@jax.custom_jvp
def exp(x: Array) -> Array:
    """exp(x) for x up to 700. In float64, anything below -700 gives exp(-700)."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    x = jnp.maximum(x, -700)
    twos = jnp.round(x * (1 / math.log(2)))
    rest = x - twos * math.log(2)
    # The [5/5] Pade approximant.
    even, odd = _horner([30240, 3360, 30], rest**2), rest * _horner([15120, 420, 1], rest**2)
    return (even + odd) * _from_bits(_bits(twos + BIASED) << MANTISSA_BITS) / (even - odd)


@jax.custom_jvp
def log(x: Array) -> Array:
    """log(x) for positive, finite, normal x. NaN gives NaN, and 1 exactly 0."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # Split x into 2**twos * rest, with rest between sqrt(1/2) and sqrt(2).
    bits = _bits(x) + (ONE_BITS - ROOT_HALF_BITS)
    twos = _from_bits(lax.shift_right_logical(bits, MANTISSA_BITS) | TWO_TO_52_BITS) - BIASED
    rest = _from_bits((bits & (2**MANTISSA_BITS - 1)) + ROOT_HALF_BITS)
    ratio = (rest - 1) / (rest + 1)
    series = ratio * _horner([2 / k for k in range(1, 21, 2)], ratio**2)
    return jnp.where(jnp.isnan(x), x, series + twos * math.log(2))


exp.defjvps(lambda tangent, result, _: tangent * result)
log.defjvps(lambda tangent, _, x: tangent / x)


def _horner(coefficients: list[float], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int64)


def _from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)
