"""The control limit, from simulated scores.

The background makes its scores normal as they come, so it need not be simulated. Counts are drawn
about known means, which keeps what still matters: the table's size, and rare counts.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from posstend_jax.charts.monitor import Progress
from posstend_jax.methods.adaptive.alternatives import mixture
from posstend_jax.methods.adaptive.background.levels import Categories, Cells
from posstend_jax.methods.adaptive.config import Config
from posstend_jax.methods.assessment import Calibration
from posstend_jax.simulation.batches import (
    OwnReplicate,
    compile_replicates,
    cores,
    default_chunk_size,
    map_replicates,
    seed_key,
)
from posstend_jax.simulation.run_lengths import limit_from_paths
from posstend_jax.simulation.samplers import sample_normal, threefry
from posstend_jax.xla.compiling import quick_to_compile
from posstend_jax.xla.fusion import materialise
from posstend_jax.xla.interpreting import interpreted
from posstend_jax.xla.traces import kept_result

# Effort: enough for this many alarms (an error of 5%), within these periods and cells.
_ALARMS = 400
_PERIODS = (600, 200_000)
_MOST_CELLS = 2**25
_ZONE_WORK = 24  # A cell with its zones costs as much as this many without.
_RUN = 100
_DISCRETE = 12  # Counts from this on are as good as continuous.
_RUNS_AT_ONCE = 25
_PLANES = 16  # of the table's size that a run keeps at hand
# Cells that NumPy simulates in half the time that compiling takes, and that are worth a thread.
_MOST_INTERPRETED, _LEAST_CHUNK = 2**23, 2**14


class Typical(NamedTuple):
    """The baseline's counts, on average. A series with no count has a mean of 0."""

    mean: Cells
    dispersion_index: Cells
    kalman_gain: Categories


class _Steps(NamedTuple):
    """The small counts of each series: where each ends on the normal scale, and its score."""

    upper: Float[Array, "count category location"]
    score: Float[Array, "count category location"]
    information: Float[Array, "count category location"]


def _steps(typical: Typical) -> _Steps:
    mean, extra = (
        np.maximum(typical.mean, 1e-9, dtype=float),
        np.maximum(typical.dispersion_index - 1.0, 1e-6),
    )
    counts = np.arange(_DISCRETE)[:, None, None]
    above = special.betainc(counts + 1, mean / extra, extra / (1.0 + extra)).clip(1e-12, 1 - 1e-12)
    above = np.concatenate([np.full_like(above[:1], 1 - 1e-13), above])
    ends = -special.ndtri(above)
    height = np.exp(-(ends**2) / 2) / math.sqrt(2 * math.pi)
    mass = np.maximum(-np.diff(above, axis=0), 1e-15)
    score = -np.diff(height, axis=0) / mass
    information = np.clip(score**2 + np.diff(ends * height, axis=0) / mass, 0, 1)
    return _Steps._make(part.astype(np.float32) for part in (ends[1:], score, information))


def _period(
    typical: Typical, steps: _Steps, config: Config, state: mixture.Mixture, z: Cells
) -> tuple[mixture.Mixture, Array]:
    """The statistic of the counts that these normal draws stand for."""
    mean, index, kalman_gain = typical
    live, snr, skew = mean > 0, jnp.sqrt(mean / index), (2 * index - 1) * (z**2 - 1) / 6
    drawn = jnp.maximum(mean + z * snr * index + skew, _DISCRETE), z, 1.0
    for count in reversed(range(_DISCRETE)):
        step = count, steps.score[count], steps.information[count]
        drawn = jax.tree.map(partial(jnp.where, z < steps.upper[count]), step, drawn)
    cells = drawn[0] / (mean + 1e-9), live * drawn[1], live * drawn[2]
    excess = mixture.Excess(*materialise(cells), snr, kalman_gain)
    state, evidence = mixture.update(config, state, excess)
    return state, evidence.statistic


def _path(typical: Typical, steps: _Steps, config: Config, draws: Array) -> Array:
    period = partial(_period, typical, steps, config)
    return jax.lax.scan(period, mixture.begin(config, typical.mean.shape), draws)[1]


def _in_control(
    typical: Typical, steps: _Steps, config: Config, key: PRNGKeyArray, _: int
) -> Array:
    return _path(typical, steps, config, sample_normal(key, (_RUN, *typical.mean.shape)))


def _draws(mean: Cells, words: Array) -> Array:
    return sample_normal(jax.random.wrap_key_data(words, impl="threefry2x32"), (_RUN, *mean.shape))


def _runs(typical: Typical, steps: _Steps, config: Config, draws: Array) -> Array:
    return jax.vmap(partial(_path, typical, steps, config))(draws)


def _interpreted_paths(typical: Typical, config: Config, runs: int, seed: int) -> np.ndarray:
    """What `map_replicates` gives for `_in_control`, with nothing compiled."""
    chunks = int(np.clip(runs * _work(typical.mean.shape, config) // _LEAST_CHUNK, 1, cores()))
    indices = np.arange(chunks * math.ceil(runs / chunks), dtype=np.uint32)
    root: Any = np.asarray(
        [0, seed] if seed < 2**32 else jax.random.key_data(seed_key(seed)), np.uint32
    )
    keys = np.stack(threefry(root, 0 * indices, indices), -1)  # type: ignore  # `fold_in`
    draw, run = partial(interpreted(_draws), typical.mean), interpreted(_runs)
    run = partial(run, typical, _steps(typical), config)
    with ThreadPoolExecutor(chunks) as pool:
        paths = pool.map(lambda own: run(np.stack(list(map(draw, own)))), np.split(keys, chunks))
        return np.concatenate(list(paths))[:runs]


def _work(shape: tuple[int, ...], config: Config) -> int:
    return math.prod(shape) * (1 if config.nearest is None else _ZONE_WORK)


def _program(typical: Typical, steps: _Steps, config: Config) -> dict[str, Any]:
    chunk_size = default_chunk_size((_PLANES, _work(typical.mean.shape, config)))
    return {
        "replicate": OwnReplicate(Partial(_in_control), (typical, steps, config)),
        "baseline": 0,
        "chunk_size": min(chunk_size, _RUNS_AT_ONCE),
        "compiler_options": quick_to_compile(optimised=True),
    }


@cache
def _compile(shape: tuple[int, ...], kinds: Config) -> None:
    cells, counts = np.zeros(shape, np.float32), np.zeros((_DISCRETE, *shape), np.float32)
    config = jax.tree.map(lambda kind: np.zeros(kind.shape, kind.dtype), kinds)
    typical, steps = Typical._make((cells, cells, cells[:, :1])), _Steps._make([counts] * 3)
    compile_replicates(**_program(typical, steps, config))


def compile_ahead(config: Config, shape: tuple[int, ...]) -> None:
    """Compile `calibrate`'s program for (category, location), which needs no values."""
    _compile(shape, jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), config))


def calibrate(
    config: Config,
    typical: Typical,
    arl0: float,
    drift: float,
    seed: int,
    progress: Progress | None,
    brief: bool = False,
) -> Calibration:
    """The limit that gives a restarting chart `arl0` periods an alarm."""
    work = _work(typical.mean.shape, config)
    runs = math.ceil(np.clip(min(_ALARMS * arl0, _MOST_CELLS / work), *_PERIODS) / _RUN)

    def simulate(typical: Typical, config: Config) -> Calibration:
        if brief and runs * _RUN * typical.mean.size <= _MOST_INTERPRETED:
            paths = _interpreted_paths(typical, config, runs, seed)
        else:
            program = _program(typical, _steps(typical), config)
            paths = map_replicates(**program, replicates=runs, seed=seed, progress=progress)
        centre = float(paths.mean())
        limit, warning = limit_from_paths(paths - centre, drift, arl0, restart=True)
        return Calibration(centre, limit, (warning,) if warning else ())

    settings = float(arl0), float(drift), seed, runs, brief
    return kept_result(calibrate, settings, (typical, config), simulate)
