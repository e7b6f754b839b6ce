"""`learn_bases` beside pyttb's `cp_apr` and `gcp_opt`, on rank-3 tables with planted cells."""

import logging
import statistics
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import posstend_jax as ps
from bench.timing import print_table, timed

SHAPE, RANK, PLANTED, TABLES = (60, 20, 50), 3, 30, 5


class Table(NamedTuple):
    counts: np.ndarray
    mean: np.ndarray
    planted: np.ndarray


def make_table(seed: int, scale: str = "log") -> Table:
    """Means near 20, of rank 3 on the log or the linear scale, and 30 cells 4.5 deviations up."""
    random = np.random.default_rng(seed)
    if scale == "log":
        factors = [random.normal((1.4, 0, 0), (0.15, 0.7, 0.6), (n, RANK)) for n in SHAPE]
        mean = np.exp(np.einsum("ir,jr,kr->ijk", *factors))
    else:
        mean = 7 * np.einsum("ir,jr,kr->ijk", *(random.gamma(3, 1 / 3, (n, RANK)) for n in SHAPE))
    planted = (random.permutation(mean.size) < PLANTED).reshape(SHAPE)
    return Table(random.poisson(mean + 4.5 * planted * np.sqrt(mean)).astype(float), mean, planted)


def found(table: Table, mean: np.ndarray) -> int:
    """The planted cells among the 30 of highest signed root deviance."""
    y = table.counts
    size = np.sign(y - mean) * (y * np.log(np.maximum(y, 1e-9) / mean) - y + mean)
    return int(table.planted.ravel()[np.argsort(-size.ravel())[:PLANTED]].sum())


def ours(counts: np.ndarray, rank: int = RANK) -> np.ndarray:
    """The bases, and then the background in them."""
    bases = ps.learn_bases(counts, None, (rank,) * 3)
    fit = ps.decompose(counts, None, 3 * np.sqrt(counts.mean()), bases, dense=False)
    assert fit.converged.all()
    return np.exp(ps.tucker(fit.background_core, bases)[0])


def peers() -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """At default tolerances. `cp_apr` fits the means, and this `gcp_opt` their logarithms."""
    try:
        import pyttb
        from pyttb.gcp.handles import Objectives
        from pyttb.gcp.optimizers import LBFGSB
    except ImportError:
        print("pyttb is not installed: `pip install pyttb`\n")
        return {}

    def cp_apr(counts: np.ndarray) -> np.ndarray:
        return pyttb.cp_apr(pyttb.tensor(counts), RANK, printitn=0)[0].full().data

    def gcp_opt(counts: np.ndarray) -> np.ndarray:
        fit = pyttb.gcp_opt(
            pyttb.tensor(counts), RANK, Objectives.POISSON_LOG, LBFGSB(), printitn=0
        )
        return np.exp(fit[0].full().data)

    return {f"pyttb {pyttb.__version__} `{peer.__name__}`": peer for peer in (cp_apr, gcp_opt)}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    logging.disable(logging.WARNING)  # pyttb logs every copy that it makes.
    np.random.seed(0)  # The peers' random starts.
    methods, rows = (
        {"`learn_bases`, then `decompose`": ours, "the same at rank 5": partial(ours, rank=5)}
        | peers(),
        [],
    )
    compiling, _ = timed(lambda: ours(make_table(100).counts))
    ours(make_table(100).counts, 5)
    for scale in ("log", "linear"):
        tables = [make_table(100 + seed, scale) for seed in range(TABLES)]
        rows.append(
            [
                scale,
                "the true background",
                "",
                "",
                "0",
                ", ".join(str(found(t, t.mean)) for t in tables),
            ]
        )
        runs = [
            {name: timed(partial(fit, t.counts)) for name, fit in methods.items()} for t in tables
        ]
        for name in methods:
            seconds, means = zip(*(run[name] for run in runs), strict=True)
            ratios = [run[name][0] / next(iter(run.values()))[0] for run in runs]
            errors = [
                np.sqrt(np.mean((m - t.mean) ** 2 / t.mean))
                for m, t in zip(means, tables, strict=True)
            ]
            hits = ", ".join(str(found(t, m)) for m, t in zip(means, tables, strict=True))
            rows.append(
                [
                    scale,
                    name,
                    f"{1e3 * statistics.median(seconds):,.0f}",
                    f"{statistics.median(ratios):.0f}",
                    f"{statistics.median(errors):.3f}",
                    hits,
                ]
            )
    print(f"{TABLES} tables of 60 x 20 x 50, float64. Our first call took {compiling:.1f} s.\n")
    print_table(
        [
            "rank 3 on the scale",
            "method",
            "run (ms)",
            "times ours",
            "error",
            "planted in the top 30",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
