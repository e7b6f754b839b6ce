"""The paper's simulation: 49 states x 10 diseases x 26 years, with hot-spots from year 16."""

import math
from typing import Literal

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from posstend_jax.simulation.samplers import sample_poisson
from posstend_jax.study.populations import STATES, paper_population

CATEGORIES = 10
PERIODS = 26
BASELINE = 15
PLANTED = 49
RATE = 0.2
POPULATIONS = ("increasing", "decreasing")
DELTAS = (0.05, 0.075, 0.1, 0.125, 0.15, 0.175, 0.2)


def paper_scenario(
    population: Literal["increasing", "decreasing"] | str = "increasing",
    delta: float = 0.0,
    *,
    periods: int = PERIODS,
) -> Partial:
    """A generator `key -> (counts, population)` of the paper's simulated tensors.

    Counts are Poisson with rate 0.2 for each unit of population. After 15 periods the rate is
    `0.2 + delta` in the 49 cells that `planted_cells(key)` gives. Scenarios of one length share
    their compiled code.

    Args:
        population: The trend of every state's population.
        delta: The rise in the rate; 0 for data in control.
        periods: The length of the tensor, the 15 of the baseline included.

    Example:
        >>> import jax
        >>> counts, population = paper_scenario("decreasing", 0.2)(jax.random.key(0))
        >>> counts.shape, population.shape
        ((49, 10, 26), (49, 10, 26))
    """
    if not (math.isfinite(delta) and delta >= -RATE):
        raise ValueError(f"delta must be finite and at least {-RATE}, not {delta}.")
    if periods <= BASELINE:
        raise ValueError(f"periods must exceed the baseline of {BASELINE}, not be {periods}.")
    sizes = jnp.asarray(paper_population(population, periods), dtype=float)
    return Partial(_draw_scenario, sizes, jnp.asarray(delta, dtype=sizes.dtype))


@jax.jit
def planted_cells(key: PRNGKeyArray) -> Bool[Array, "49 10"]:
    """The cells in which a scenario called with `key` raises the rate: a random tenth."""
    lots = jax.random.uniform(jax.random.split(key)[0], (len(STATES) * CATEGORIES,), jnp.float32)
    _, chosen = jax.lax.top_k(lots, PLANTED)
    return jnp.zeros(lots.shape, bool).at[chosen].set(True).reshape(len(STATES), CATEGORIES)


def background_counts(population: str) -> Float[Array, "49 10 26"]:
    """The mean counts of a scenario with no hot-spots."""
    sizes = jnp.asarray(paper_population(population), dtype=float)
    return RATE * jnp.broadcast_to(sizes[:, None, :], (len(STATES), CATEGORIES, PERIODS))


@jax.jit
def _draw_scenario(
    sizes: Float[Array, "49 time"], delta: Float[Array, ""], key: PRNGKeyArray
) -> tuple[Float[Array, "49 10 time"], Float[Array, "49 10 time"]]:
    changed = jnp.arange(sizes.shape[-1]) >= BASELINE
    raised = planted_cells(key)[:, :, None] & changed[None, None, :]
    population = jnp.broadcast_to(sizes[:, None, :], raised.shape)
    mean = population * jnp.where(raised, RATE + delta, RATE)
    return sample_poisson(jax.random.split(key)[1], mean).astype(mean.dtype), population
