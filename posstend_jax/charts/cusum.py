"""The CUSUM chart, and a differentiable stand-in for the time of its first alarm."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

Direction = Literal["up", "down", "both"]


def signs_of(direction: Direction) -> tuple[int, ...]:
    """The signs of the shifts that a direction watches for."""
    signs = {"up": (1,), "down": (-1,), "both": (1, -1)}
    if direction not in signs:
        raise ValueError(f"direction must be 'up', 'down' or 'both', not {direction!r}")
    return signs[direction]


def _positive_part(value: float) -> float:
    return max(value, 0.0)


def advance(level: Any, excess: Any, floor: Callable[[Any], Any] = _positive_part) -> Any:
    """The chart's recursion, for a statistic less its drift. For arrays, give `jax.nn.relu`."""
    return floor(level + excess)


def restarting_chart(
    excess: Float[np.ndarray, " time"], limit: float = math.inf
) -> Float[np.ndarray, " time"]:
    """`cusum` of one path on the host, where a new length costs no compiling."""
    chart, level = np.zeros(len(excess)), 0.0
    for period, value in enumerate(excess.tolist()):
        chart[period] = level = advance(0.0 if level > limit else level, value)
    return chart


def unbroken_chart(excess: Float[np.ndarray, "*batch time"]) -> Float[np.ndarray, "*batch time"]:
    """The chart that never restarts, in closed form: the running sum above its lowest value."""
    total = np.cumsum(excess, axis=-1)
    return total - np.minimum(np.minimum.accumulate(total, axis=-1), 0)


@partial(jax.jit, static_argnames="direction")
def _cusum(statistic: Array, drift: ArrayLike, limit: ArrayLike, direction: Direction) -> Array:
    dtype = jnp.result_type(statistic, float)
    drift = jnp.broadcast_to(jnp.asarray(drift, dtype), statistic.shape[:-1])
    limit = jnp.broadcast_to(jnp.asarray(limit, dtype), statistic.shape[:-1])
    signs = signs_of(direction)

    def step(sides: list[Array], value: Array) -> tuple[list[Array], Array]:
        sides = [
            advance(w, sign * value - drift, jax.nn.relu)
            for w, sign in zip(sides, signs, strict=True)
        ]
        chart = jnp.maximum(*sides) if direction == "both" else sides[0]
        return [jnp.where(chart > limit, 0, w) for w in sides], chart

    start = [jnp.zeros_like(drift) for _ in signs]
    _, chart = jax.lax.scan(step, start, jnp.moveaxis(statistic.astype(dtype), -1, 0))
    return jnp.moveaxis(chart, 0, -1)


def cusum(
    statistic: Float[ArrayLike, "*batch time"],
    drift: ArrayLike,
    *,
    direction: Direction = "up",
    limit: ArrayLike | None = None,
) -> Float[Array, "*batch time"]:
    """The chart `W_t = max(0, W_{t-1} + statistic_t - drift)` along the last axis, from `W = 0`.

    Args:
        statistic: One value a period. A NaN makes the chart NaN from there on.
        drift: A number, or one for each chart of the batch.
        direction: "down" charts `-statistic`; "both" gives the larger of the two charts.
        limit: If given, the chart restarts from 0 after each period with `W_t > limit`.

    >>> cusum([1.0, 2.0, -4.0, 1.0], 0.5).tolist()
    [0.5, 2.0, 0.0, 0.5]
    >>> cusum([2.0, 2.0, 2.0], 0.5, limit=2.5).tolist()
    [1.5, 3.0, 1.5]
    """
    statistic = jnp.asarray(statistic)
    if statistic.ndim == 0:
        raise ValueError("statistic needs a time axis; got a single number")
    return _cusum(statistic, drift, jnp.inf if limit is None else limit, direction)


def smooth_alarm_time(
    chart: Float[ArrayLike, "*batch time"], limit: ArrayLike, temperature: ArrayLike
) -> Float[Array, "*batch"]:
    """The period of the first alarm, counted from 1, as a smooth function of chart and limit.

    It is the mean alarm time of a chart that alarms in period `t` with probability
    `sigmoid((chart_t - limit) / temperature)`. As the temperature falls to 0 it tends to the first
    period with `chart_t > limit`, or to the number of periods if there is none.

    Args:
        chart: The output of `cusum`, or a Shewhart chart's statistic.
        limit: A number, or one for each chart of the batch.
        temperature: A positive number, in the chart's units.

    >>> round(float(smooth_alarm_time([0.0, 1.0, 5.0, 6.0], 3.0, 0.01)), 3)
    3.0
    """
    chart = jnp.asarray(chart)
    if chart.ndim == 0:
        raise ValueError("chart needs a time axis; got a single number")
    if isinstance(temperature, int | float) and not temperature > 0:
        raise ValueError(f"temperature must be positive, not {temperature}")
    limit = jnp.broadcast_to(limit, chart.shape[:-1])[..., None]
    log_quiet = jax.nn.log_sigmoid((limit - chart[..., :-1]) / temperature)
    return 1 + jnp.exp(jnp.cumsum(log_quiet, axis=-1)).sum(axis=-1)
