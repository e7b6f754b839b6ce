"""Sparse, integer and streamed counts give what dense ones do, and `list_hotspots` lists it."""

import threading

import jax
import numpy as np
import pytest
import scipy.sparse
import xarray
import zarr
from jax.experimental.sparse import BCOO

import posstend_jax as ps
from posstend_jax.decomposition import room
from posstend_jax.tensor.storage.count_tensor import tile_reader, tiles_of
from posstend_jax.tensor.tiling import Tile, plan_tiles
from tests.decomposition.oracle import Logged, array_sizes, assert_optimal, log_rates, splines

pytestmark = pytest.mark.usefixtures("quick_compilation")

SHAPE, LAMBDAS, MEMORY = (23, 5, 7), [2.5, 0.8, 1e4], 10_000  # Five tiles, which overlap.
BACKGROUND = splines(SHAPE, (3, 2, 3))
RANDOM = np.random.default_rng(0)
POPULATION = RANDOM.uniform(0.5, 2, (23, 1, 1))
COUNTS = RANDOM.poisson(0.1 * POPULATION, SHAPE).astype(np.int16)
COUNTS[17:19] += RANDOM.poisson(3, (2, 5, 7)).astype(np.int16)  # Most entries are in one tile.
COUNTS[18, 1, 2], COUNTS[22, 4, 6] = 0, 9
MISSING = RANDOM.random(SHAPE) < 0.03
FLOATS, FILLED = np.where(MISSING, np.nan, COUNTS), np.where(MISSING, -1, COUNTS).astype(np.int16)


def fit(counts, **options):
    return ps.decompose(counts, POPULATION, LAMBDAS, BACKGROUND, memory=MEMORY, **options)


def one_entry_a_case():
    """Shuffled, and with each missing cell as an entry of NaN."""
    cases = np.repeat(np.argwhere(COUNTS), COUNTS[COUNTS > 0], axis=0)
    index = np.concatenate([cases, np.argwhere(MISSING)])
    values = np.where(np.arange(len(index)) < len(cases), 1.0, np.nan)
    order = np.random.default_rng(1).permutation(len(index))
    return values[order], index[order]


def coo(values, index, shape=SHAPE):
    return scipy.sparse.coo_array((values, tuple(np.transpose(index))), shape)


@pytest.fixture(scope="module")
def dense():
    found = fit(FLOATS)
    assert_optimal(found, FLOATS, POPULATION, LAMBDAS, BACKGROUND)
    return found


def on_disk(folder, array, **options):
    mapped = np.lib.format.open_memmap(folder / "counts.npy", "w+", ">i2", array.shape, **options)
    mapped[:] = array
    return mapped


def in_zarr(folder, array, chunks):
    return zarr.create_array(folder / "counts.zarr", data=array, chunks=chunks)


STORES = {
    "coo": lambda _: ps.as_counts(coo(*one_entry_a_case())),
    "padded bcoo": lambda _: ps.as_counts(BCOO.fromdense(FILLED, nse=400), missing=-1),
    "sparse mask": lambda _: ps.as_counts(
        coo(COUNTS[COUNTS > 0], np.argwhere(COUNTS)), missing=scipy.sparse.coo_array(MISSING)
    ),
    "fill value": lambda _: ps.as_counts(FILLED.astype(np.uint8), missing=255),
    "masked array": lambda _: ps.as_counts(np.ma.masked_array(FILLED, MISSING)),
    "memmap": lambda at: ps.as_counts(on_disk(at, FILLED), missing=-1, stream=True),
    "by columns": lambda at: ps.as_counts(
        on_disk(at, COUNTS, fortran_order=True), missing=MISSING, stream=True
    ),
    "zarr": lambda at: ps.as_counts(in_zarr(at, FLOATS, (7, 5, 4)), stream=True),
    "xarray": lambda _: ps.as_counts(
        xarray.DataArray(FILLED, attrs={"_FillValue": -1}).chunk({"dim_2": 2}), stream=True
    ),
}


@pytest.mark.parametrize("store", STORES)
def test_every_store_gives_the_same_tiles(store, tmp_path):
    counts = STORES[store](tmp_path)
    np.testing.assert_array_equal(counts, FLOATS)
    own = tiles_of(counts, 240)
    assert own.mode == (2 if store in ("by columns", "xarray") else 0)
    for tiling in (own, plan_tiles(SHAPE, 400, mode=1)):

        def read(counts, tiling=tiling):
            one = tile_reader(counts, tiling, np.dtype(float))
            return jax.lax.map(lambda number: one(Tile(tiling, number)), tiling.order)

        for k, tile in enumerate(np.asarray(jax.jit(read)(counts))[::-1]):
            start = min(k * tiling.rows, tiling.length - tiling.rows)
            rows = range(start, start + tiling.rows)
            np.testing.assert_array_equal(tile, FLOATS.take(rows, tiling.mode))


@pytest.mark.parametrize("store", ["coo", "fill value", "memmap"])
def test_they_give_the_same_fit_statistic_and_lists(store, dense, tmp_path):
    counts = STORES[store](tmp_path)
    cores = fit(counts, dense=False)
    np.testing.assert_allclose(cores.background_core, dense.background_core, atol=1e-9)

    means = POPULATION * np.exp(log_rates(dense, SHAPE, BACKGROUND)[0].reshape(-1, *SHAPE))
    lists = ps.list_hotspots(cores, counts, POPULATION, BACKGROUND, memory=MEMORY)
    for found, core, mean, lam in zip(lists, dense.hotspot_core, means, LAMBDAS, strict=True):
        hot = np.asarray(core) != 0
        assert found.index.tolist() == np.argwhere(hot).tolist()
        assert (found.penalty, found.converged, len(found)) == (lam, True, hot.sum())
        np.testing.assert_array_equal(found.count, COUNTS[hot])
        np.testing.assert_allclose(found.expected, mean[hot], rtol=1e-8)
        np.testing.assert_allclose(np.exp(found.effect), COUNTS[hot] / mean[hot], rtol=1e-8)
    assert len(lists[0]) < len(lists[1]) and lists[2].index.shape == (0, 3)

    part = np.maximum(dense.hotspot_core, 0)
    along = np.nansum(part * (FLOATS - means), (1, 2))
    statistic = ps.tiled_statistic(cores, counts, POPULATION, BACKGROUND, memory=MEMORY)
    np.testing.assert_allclose(statistic * np.sqrt((part**2).sum((1, 2))), along, atol=1e-7)


def test_the_population_may_be_held_as_the_counts_are(dense, tmp_path):
    people, cases = np.where(MISSING, 0, POPULATION), np.where(MISSING, 0, COUNTS)
    stores = scipy.sparse.coo_array(people), in_zarr(tmp_path, people, (4, 5, 7))
    for counts, population in zip(
        (coo(*one_entry_a_case()), ps.as_counts(cases, stream=True)), stores, strict=True
    ):
        found = ps.list_hotspots(
            dense._replace(hotspot_core=None), counts, population, BACKGROUND, memory=MEMORY
        )
        assert found[1].index.tolist() == np.argwhere(dense.hotspot_core[1]).tolist()
    with pytest.raises(ValueError, match="needs the counts' shape"):
        ps.decompose(coo(*one_entry_a_case()), scipy.sparse.coo_array(POPULATION), 1.0, BACKGROUND)


def test_a_list_of_rises_leaves_out_the_falls_and_a_failed_fit_has_none(dense):
    given = FLOATS, 30 * POPULATION, BACKGROUND
    cores = dense._replace(hotspot_core=None)
    both, up = (ps.list_hotspots(cores, *given, direction=way)[0] for way in ("both", "up"))
    assert (both.effect < 0).any() and up.index.tolist() == both.index[both.effect > 0].tolist()
    with pytest.warns(ps.PosstendWarning, match="lambda 2.5 has not converged"):
        assert not ps.list_hotspots(cores._replace(converged=~dense.converged), *given)[0].converged
    with pytest.raises(ValueError, match="lambda 2.5 is NaN"):
        ps.list_hotspots(fit(-FLOATS), *given)
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda cores: ps.list_hotspots(cores, *given))(cores)


def test_sparse_counts_have_derivatives_and_traced_faults_fail():
    values, index = one_entry_a_case()

    @jax.jit
    @jax.value_and_grad
    def size(values, index):
        return (fit(BCOO((values, index), shape=SHAPE), dense=False).background_core ** 2).sum()

    value, gradient = size(values, index)
    step = 1e-4 * np.random.default_rng(2).normal(size=len(values))
    ends = (size(values + sign * step, index)[0] for sign in (1, -1))
    assert gradient @ step == pytest.approx(np.subtract(*ends) / 2, rel=1e-3)
    assert value == pytest.approx((fit(FLOATS).background_core ** 2).sum())
    first = np.arange(len(values)) == np.argmax(values == 1)
    assert np.isnan(size(np.where(first, -1, values), index)[0])
    assert np.isnan(size(values, np.where(first[:, None], 23, index))[0])


@pytest.mark.slow
def test_selection_is_the_same_and_keeps_to_small_bases_for_rare_cases():
    shape, random = (60, 50), np.random.default_rng(0)
    counts = random.poisson(0.02, shape)
    sparse, sizes = scipy.sparse.csr_array(counts), [(1, 6), (1, 5)]
    choices = [ps.select_basis_sizes(each, None, sizes) for each in (counts, sparse)]
    assert choices[1].sizes == (1, 1) and choices[1].scores == pytest.approx(choices[0].scores)
    given = None, [0.3, 5.0], choices[0].background
    np.testing.assert_allclose(*(ps.select_lambda(y, *given).deviance for y in (counts, sparse)))
    with pytest.raises(ValueError, match=rf"\({np.argwhere(counts)[0, 0]}, \d+\) has a count of 1"):
        ps.select_lambda(sparse, 0, *given[1:])


def test_no_array_grows_with_a_sparse_or_integer_tensor(monkeypatch):
    shape = (100_000, 50, 1000)  # More cells than 32 bits can number.
    sparse, bases = coo([2], [(99_999, 49, 999)], shape), splines(shape, (10, 6, 8))
    for counts in (ps.as_counts(sparse), jax.ShapeDtypeStruct(shape, np.int16)):
        traced = jax.make_jaxpr(lambda y: ps.decompose(y, None, 3.0, bases, dense=False))(counts)
        assert max(array_sizes(traced.jaxpr)) <= 100_000 * 55
    monkeypatch.setattr(room, "device_memory", lambda: 16e9)
    with pytest.raises(MemoryError, match="needs 40.0 GB .* has 16.0. .*dense=False"):
        ps.decompose(sparse, None, 3.0, bases)
    with pytest.raises(MemoryError, match="makes the counts dense"):
        ps.estimate_dispersion(sparse, None, bases)


def test_working_sets_need_room_for_their_core_and_not_for_the_cells(monkeypatch):
    shape = (100_000, 50, 1000)
    sparse, bases = coo([2], [(99_999, 49, 999)], shape), splines(shape, (10, 6, 8))
    monkeypatch.setattr(room, "device_memory", lambda: 16e9)
    small = splines(shape, (20, 10, 50))
    traced = jax.make_jaxpr(lambda: ps.decompose(sparse, None, 3.0, bases, small))()
    assert max(array_sizes(traced.jaxpr)) < np.prod(shape) / 100
    with pytest.raises(MemoryError, match="copies of the hot-spot core"):
        ps.decompose(sparse, None, 3.0, bases, (None, None, ps.bspline_basis(1000, 100)))


def test_a_stream_reads_ahead_shows_progress_and_names_what_it_cannot_use():
    source, seen, ahead = Logged(COUNTS.copy()), [], threading.Event()

    def progress(done, total):
        for _ in range(1000 * (not seen)):  # While the first tile is in hand, others are read.
            if len(source.reads) > 2:
                ahead.set()
            ahead.wait(0.01)
        seen.append((done, total))

    counts = ps.as_counts(source, stream=True, progress=progress)
    assert fit(counts, dense=False).converged.all() and ahead.is_set()
    assert seen[:6] == [(1, 5), (2, 5), (3, 5), (4, 5), (5, 5), (1, 5)]
    assert max(map(len, source.reads)) == 5 and len(source.reads) == len(seen)

    source.array[12, 3, 4] = -9
    with pytest.raises(ValueError, match=r"negative \(-9\) at \(12, 3, 4\).*missing=-9"):
        fit(counts, dense=False)
    source.broken = 17
    with pytest.raises(OSError, match=r"counts\[15:20\] could not be read: .* bad checksum"):
        fit(counts, dense=False)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (
            lambda: BCOO((np.ones(2), np.array([[0, 1], [3, 1]])), shape=(3, 2)),
            {},
            r"entry 1 of counts, 1 at \(3, 1\), lies outside the shape \(3, 2\)",
        ),
        (
            lambda: coo([4, -2, -1], [(0, 0)] * 3, (3, 2)),
            {},
            r"-2 at \(0, 0\) \(and 1 more\), is neg",
        ),
        (lambda: coo([1j], [(0, 0)], (3, 2)), {}, "real numbers"),
        (lambda: coo([1], [(0, 0)], (3, 2)), {"missing": 0}, "population of 0"),
        (lambda: COUNTS, {"missing": 99_999}, "int16 cannot hold"),
        (lambda: COUNTS, {"missing": FILLED}, "booleans"),
        (lambda: COUNTS, {"missing": MISSING[:3]}, "does not broadcast"),
        (lambda: COUNTS, {"sharding": "location"}, "NamedSharding"),
        (lambda: COUNTS.tolist(), {"stream": True}, "on the host or on disk"),
    ],
)
def test_bad_counts_are_named(counts, options, message):
    with pytest.raises(ValueError, match=message):
        ps.as_counts(counts(), **options)


def test_what_must_be_dense_says_so():
    with pytest.raises(ValueError, match="population is sparse"):
        ps.decompose(COUNTS, scipy.sparse.coo_array(COUNTS), 1.0, BACKGROUND)
    with pytest.raises(ValueError, match="counts is sparse"):
        ps.detect(scipy.sparse.coo_array(COUNTS), baseline=5)
