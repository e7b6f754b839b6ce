"""Which cells and periods a reader should see first."""

import numpy as np
from jaxtyping import Float, Int

from posstend_jax.results import TableDetection


def concern(result: TableDetection, score: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """Scores turned so that large is what the chart watches for; -inf where missing."""
    direction = result.detection.settings.get("direction", "up")
    turned = {"up": np.positive, "down": np.negative, "both": np.abs}[direction](score)
    return np.where(np.isnan(turned), -np.inf, turned)


def leading_cells(result: TableDetection, most: int) -> Int[np.ndarray, "cell 3"]:
    """Indices of the hot-spots, strongest first; with none, of the most unusual monitored cells."""
    detection = result.detection
    if detection.hotspot.any():
        flat = np.flatnonzero(detection.hotspot)
        cells = np.column_stack(np.unravel_index(flat, detection.hotspot.shape))
        strength = detection.evidence[tuple(cells.T)]
    else:
        scores = concern(result, detection.score[..., result.baseline :])
        peak = scores.max(axis=-1)
        observed = np.nonzero(peak > -np.inf)
        cells = np.column_stack([*observed, scores.argmax(axis=-1)[observed] + result.baseline])
        strength = peak[observed]
    return cells[np.lexsort((-np.abs(detection.score[tuple(cells.T)]), -strength))[:most]]


def distinct_series(cells: Int[np.ndarray, "cell 3"]) -> list[tuple[int, int]]:
    """The (location, category) of each cell, in order, without repeats."""
    return list(dict.fromkeys((location, category) for location, category, _ in cells.tolist()))


def leading_period(result: TableDetection) -> int:
    """The period of the strongest hot-spot; else the last alarm; else the last with a count."""
    detection = result.detection
    if detection.hotspot.any():
        return int(leading_cells(result, 1)[0, 2])
    if detection.alarm.any():
        return int(np.flatnonzero(detection.alarm)[-1])
    return latest_period(result)


def latest_period(result: TableDetection) -> int:
    """The last monitored period with a count, which the headline calls now."""
    observed = np.flatnonzero(~np.isnan(result.table.counts).all(axis=(0, 1)))
    return int(observed.max(initial=result.baseline))
