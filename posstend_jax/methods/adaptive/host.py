"""The adaptive method on the host, in float32 and in blocks of periods.

No compiled program depends on the number of periods or the baseline's length. So next week's file
reuses this week's, memory follows the block, and periods give the same bits one by one as together.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, reduce
from itertools import chain, pairwise
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from posstend_jax.charts.monitor import Progress
from posstend_jax.methods.adaptive import calibration, model
from posstend_jax.methods.adaptive.background.counts import Observation
from posstend_jax.methods.adaptive.background.filter import PASSES
from posstend_jax.methods.adaptive.background.levels import kept_shares
from posstend_jax.methods.adaptive.background.weights import Message
from posstend_jax.methods.adaptive.config import Config
from posstend_jax.methods.adaptive.model import Model, Output
from posstend_jax.methods.assessment import Assessment, Calibration, OwnEffects, upper_tail
from posstend_jax.methods.geography import Geography, map_order, renumbered
from posstend_jax.methods.season import Season, season_frequency
from posstend_jax.tensor.counts import Counts
from posstend_jax.xla.compiling import quick_to_compile, quick_to_run, return_freed_memory
from posstend_jax.xla.interpreting import interpreted
from posstend_jax.xla.traces import kept

_BLOCK_CELLS, _LONGEST_BLOCK = 2**17, 64
# Below this many cells in the baseline, optimising takes far longer than it saves. The monitored
# periods have no say, since the choice changes the rounding.
_SMALL_BASELINE = 2**14


def _step(config: Config, state: Model, *row: Any) -> tuple[Model, Output]:
    return model.step(config, state, *row, in_baseline=None)


def _block(config: Config, state: Model, rows: Any, length: Array) -> tuple[Model, Output]:
    """`lax.scan` over the first `length` rows."""
    step = jax.jit(_step)

    def row(index: Array | int) -> tuple[Observation, Message]:
        return jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, index, 0, False), rows)

    def store(index: Array, carry: tuple[Model, Output]) -> tuple[Model, Output]:
        state, output = step(config, carry[0], *row(index))
        put = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return state, jax.tree.map(put, carry[1], output)

    shapes = step.eval_shape(config, state, *row(0))[1]
    empty = jax.tree.map(lambda s: jnp.zeros((len(rows[0].cases), *s.shape), s.dtype), shapes)
    return jax.lax.fori_loop(0, length, store, (state, empty))


def _interpreted_block(
    config: Config, state: Model, rows: Any, length: Any
) -> tuple[Model, Output]:
    outputs = []
    for index in range(length):
        state, output = interpreted(_step)(config, state, *jax.tree.map(itemgetter(index), rows))
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


@cache
def _compiled_block(small: bool) -> Any:
    options = quick_to_compile(optimised=False) if small else quick_to_run()
    return jax.jit(kept(_block), donate_argnums=1, compiler_options=options)


def _canonical_order(cases: np.ndarray, people: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Categories and locations in an order from the baseline alone, so that rounding is too."""
    timing = (cases.T * np.sqrt(np.arange(2, len(cases) + 2))).sum(-1)
    keys = np.stack([people.T.sum(-1, dtype=float), timing, cases.T.sum(-1, dtype=float)])
    categories = np.lexsort(np.sort(keys, axis=1).sum(1))
    people, timing, cases = keys[..., categories]
    return categories, np.lexsort([*people.T, *timing.T, cases.sum(1)])


def _padded(rows: Any, periods: int) -> np.ndarray:
    lacking = periods - len(rows)
    return (
        np.concatenate([rows, np.zeros((lacking, *rows.shape[1:]), rows.dtype)])
        if lacking
        else rows
    )


def _one_ahead(items: Iterator[Any]) -> Iterator[Any]:
    """Each item, once the next has been made."""
    return (item for item, _ in pairwise(chain(items, [None])))


def _loop(first: int, last: int, body: Callable[[int, Any], Any], carry: Any) -> Any:
    return reduce(lambda carry, index: body(index, carry), range(first, last), carry)


def observation_of(data: Counts) -> Observation:
    """Views of checked counts."""
    variances = data.exposure_variance, data.shared_variance, data.lasting_variance
    return Observation.of(*data[:3], data.excluded, *variances)


class Host:
    """One table on its way through the method.

    If its work is `brief` and it is small, on a CPU nothing is compiled, and NumPy takes each step.

    Attributes:
        config: For series in the user's order.
        frequency: Of the season, or 0.
        state: For series in the canonical order, unless `canonical` was false.
    """

    def __init__(
        self,
        baseline: Counts,
        config: Config,
        season: Season,
        geography: Geography | None,
        canonical: bool = True,
        brief: bool = False,
    ) -> None:
        self._baseline = observation_of(baseline)
        usable = self._baseline.usable(np)
        periods, *shape = usable[0].shape
        config, frequency = config.with_season(season_frequency(season), *usable, np)
        order = _canonical_order(*usable)
        self.config, self.frequency = config.with_map(geography, order[1]), frequency
        self._order = order if canonical else tuple(map(np.arange, shape))
        # Where each series of the state is in a user's period, and the reverse.
        self._series = (self._order[0][:, None] + self._order[1] * shape[0]).ravel()
        self._places, self._on_the_map = np.argsort(self._series), None
        if geography is not None and self.config.nearest is not None:
            self._on_the_map = map_order(geography, order[1])
        self._size = int(np.clip(_BLOCK_CELLS // usable[0][0].size, 1, _LONGEST_BLOCK))
        self._small = small = usable[0].size < _SMALL_BASELINE
        self._brief = small and brief and jax.default_backend() == "cpu"
        self._block = _interpreted_block if self._brief else _compiled_block(small)
        totals = (self._ordered(rows.sum(0, dtype=float)[None], 1)[0] for rows in usable)
        self._config = self._config_in(self._order[1])
        self.state = interpreted(model.begin)(self._config, *totals, np.float32(periods))
        self._sums, self._kalman_gain = np.zeros((3, *shape)), np.zeros(0)

    @property
    def burn_in(self) -> int:
        """The baseline's first periods, in which the last pass has yet to learn each own season.

        A lone series starts that pass from its last season, and has none.
        """
        own_seasons = self.config.learns * self.config.frequencies.any() * (len(self._order[1]) > 1)
        return round(1 / self.frequency) if own_seasons else 0

    def _config_in(self, locations: Any) -> Config:
        nearest: Any = self.config.nearest
        return self.config._replace(
            nearest=None if nearest is None else renumbered(nearest, locations)
        )

    def _ordered(self, rows: Any, periods: int) -> np.ndarray:
        """In the state's order and types, with zeros up to so many periods."""
        flat = np.ascontiguousarray(rows.swapaxes(1, 2), bool if rows.dtype == bool else np.float32)
        return _padded(
            flat.reshape(len(rows), -1).take(self._series, 1).reshape(rows.shape), periods
        )

    def _blocks(self, data: Observation, message: Message | None) -> Iterator[Output]:
        """Step through some periods. A `message` is overwritten with this pass's.

        Each block is started before the last is handed on, so the caller works while it runs.
        """
        ones = np.ones((self._size, *data.cases.shape[1:]), np.float32)

        def start(times: slice) -> tuple[slice, Output]:
            rows = jax.tree.map(lambda array: self._ordered(array[times], self._size), data)
            last = (
                (ones, ones)
                if message is None
                else (_padded(a[times], self._size) for a in message)
            )
            length = np.int32(times.stop - times.start)
            self.state, output = self._block(
                self._config, self.state, (rows, Message._make(last)), length
            )
            return times, output

        edges = [*range(0, len(data.cases), self._size), len(data.cases)]
        started = (start(slice(*pair)) for pair in pairwise(edges))
        for times, output in _one_ahead(started):
            output = jax.tree.map(
                itemgetter(slice(times.stop - times.start)), jax.device_get(output)
            )
            for whole, part in zip(message or (), output.message, strict=False):
                whole[times] = part
            yield output

    def learn(self, keep: Callable[[Assessment], object] | None, calibrating: bool) -> None:
        """The passes over the baseline. `keep` gets the blocks of the last."""

        def run(index: int, _: Model, data: Observation, message: Message) -> tuple[Model, Message]:
            self.state = interpreted(model.start_pass)(self._config, jax.device_get(self.state))
            last = index == PASSES - 1
            if last and not self._small:
                return_freed_memory()
            for output in self._blocks(data, message):
                if last:
                    held = output.noise_index > 0
                    parts = held, held * output.expected, output.noise_index
                    self._sums += [part.sum(0, dtype=float) for part in parts]
                    self._kalman_gain = output.kalman_gain[-1]
                if last and keep:
                    keep(self._assessment(output))
            return self.state, message

        unseen = Message._make(np.ones((2, *self._baseline.cases.shape), np.float32))
        with ThreadPoolExecutor(1) as pool:
            if calibrating and not self._brief:
                pool.submit(calibration.compile_ahead, self._config, self._sums.shape[1:])
            model.passes(run, self.state, self._baseline, unseen, _loop)

    def calibrate(
        self, arl0: float, drift: float, seed: int, progress: Progress | None
    ) -> Calibration:
        """Simulate the limit, once the baseline is learned."""
        mean, index = self._sums[1:] / np.maximum(self._sums[0], 1)
        if not mean.any():
            mean += 1 / len(self._baseline.cases)
        # Draws go to series by rank or by place on the map, so that a revised count barely moves
        # the limit.
        categories, config = np.argsort(mean.sum(1), kind="stable"), self.config
        locations = np.argsort(mean[categories], axis=1, kind="stable")
        if self._on_the_map is not None:
            config = self._config_in(self._on_the_map)
            locations = np.argsort(self._order[1])[self._on_the_map][None]
        cells = categories[:, None], locations
        parts = mean[cells], np.maximum(index[cells], 1), self._kalman_gain[categories]
        typical = calibration.Typical._make(part.astype(np.float32) for part in parts)
        return calibration.calibrate(config, typical, arl0, drift, seed, progress, self._brief)

    def assess(self, data: Counts) -> Iterator[Assessment]:
        """The next periods, a block at a time. The statistic is not yet centred."""
        return map(self._assessment, self._blocks(observation_of(data), None))

    def _assessment(self, output: Output) -> Assessment:
        categories, locations = map(np.argsort, self._order)

        def cells(rows: Any) -> Any:
            if rows is None:
                return None
            periods = rows.reshape(len(rows), -1).take(self._places, 1)
            return periods.reshape(len(rows), len(locations), -1).transpose(1, 2, 0)

        p_value = p_directed = upper_tail(lower := cells(output.lower))
        if self.config.signs[-1] < 0:
            falls = upper_tail(-cells(output.upper))
            p_directed = 2 * np.minimum(falls, p_value) if self.config.signs[0] > 0 else falls
        named = "expected", "sd", "score", "evidence", "since", "effect", "cluster", "gap"
        kept = kept_shares(self.config.constants, output.regressors.shape[-1])
        own: Any = output.coefficients, output.regressors, kept, (categories, locations)
        return Assessment(
            **{name: cells(getattr(output, name)) for name in named},
            shortfall=np.asarray(output.shortfall)[:, categories, 0].T,
            own=OwnEffects(*own),
            statistic=np.asarray(output.statistic, float),
            scattered=np.asarray(output.scattered, float),
            p_value=p_value,
            p_directed=p_directed,
            lower=lower,
        )
