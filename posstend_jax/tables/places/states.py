"""Whether a table's locations are US states, and their middles and borders if they are."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import sparse

from posstend_jax.globe import US_STATES
from posstend_jax.tables.labels.matching import match_key


def find_states(locations: Sequence[str]) -> dict[str, int]:
    """The location of each postal code; nothing unless three quarters of them are states."""
    index = {match_key(name.replace(".", "")): i for i, name in enumerate(locations)}
    found = {
        code: index.get(match_key(state.name), index.get(match_key(code)))
        for code, state in US_STATES.items()
    }
    states = {code: location for code, location in found.items() if location is not None}
    # Other countries share a few names and codes with the states: Georgia, WA, PA.
    return states if len(states) >= max(2, 0.75 * len(locations)) else {}


def state_geography(
    states: dict[str, int], locations: int
) -> tuple[Float[np.ndarray, "location 2"], sparse.csr_array]:
    """The longitude and latitude of what `find_states` found, and which share a border."""
    points = np.full((locations, 2), np.nan)
    borders = sparse.lil_array((locations, locations), dtype=bool)
    for code, location in states.items():
        state = US_STATES[code]
        points[location] = state.longitude, state.latitude
        for other in states.keys() & state.borders.split():
            borders[location, states[other]] = True
    return points, sparse.csr_array(borders)
