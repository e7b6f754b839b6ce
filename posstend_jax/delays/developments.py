"""What the development ratios are learned from: each date's changes, and the counts before them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from posstend_jax.delays.config import Config

Cells = Float[Array, "location category delay"]  # For the delays from 1.
_FIRST = (0, 0), (0, 0), (1, 0)  # Padding for delay 0.


class History(NamedTuple):
    """Sums over report dates, with exponential weights."""

    added: Cells
    removed: Cells
    before: Cells
    removed_pairs: Cells  # Of n (n - 1) for n corrections.
    before_squared: Cells


def developments(
    cells: Float[Array, "time location category delay"],
    usual: Bool[Array, "time location category"],
    decay: float,
    config: Config,
) -> tuple[Array, Array, Array, History]:
    """From `by_report_date`: each date's new reports, the counts before them less that date's
    corrections, whether it was a one-off, and the sums at the last date.

    A one-off is a backlog or a purge far beyond the series' recent record. It sets the record, so a
    second one is learned from. One-offs count as 0, and so do dates that are not `usual` and cells
    after an unknown one, which may hold several delays.
    """

    def step(state: tuple, date: tuple[Array, Array]) -> tuple[tuple, tuple[Array, ...]]:
        running, known, record, past = state
        new, now_known = jnp.nan_to_num(date[0]), ~jnp.isnan(date[0])
        usable = known & now_known[..., 1:] & date[1][..., None] & (running > -jnp.inf)
        change, before = usable * new[..., 1:], usable * jnp.maximum(running, 0)

        changes = jnp.maximum(jnp.stack([change, -change]), 0)
        expected = jnp.stack([past.added, past.removed]) * (before / (past.before + 1))[None]
        excess = changes.sum(-1) / (expected.sum(-1) + 5) * past.before.any(-1)[None]
        one_off = (excess > config.backlog * record).any(0)[..., None]
        record = jnp.maximum(jnp.maximum(decay * record, excess), 1)
        # Its cases stay out of later denominators too, and its own period is never used.
        instead = jnp.pad(expected[0] - expected[1], _FIRST, constant_values=-jnp.inf)
        running = jnp.where(one_off, instead, new) + jnp.pad(running, _FIRST)

        added, before = ~one_off * changes[0], ~one_off * before
        removed = jnp.minimum(changes[1], before)
        today = History(added, removed, before, removed * jnp.maximum(removed - 1, 0), before**2)
        past = jax.tree.map(lambda old, new: decay * old + new, past, today)
        state = running[..., :-1], now_known[..., :-1], record, past
        return state, (added, before - removed, one_off)

    zero = jnp.zeros_like(cells[0, ..., 1:])
    start = zero, zero > 0, jnp.ones((2, *zero.shape[:2]), zero.dtype), History(*[zero] * 5)
    state, (added, before, one_off) = jax.lax.scan(step, start, (cells, usual))
    return added, before, one_off.reshape(len(cells), -1), state[3]
