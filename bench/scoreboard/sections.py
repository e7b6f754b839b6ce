"""The scoreboard's sections. Each measures `detect`, with default settings, and returns rows."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import posstend_jax as ps
from bench.scoreboard import peers, tables

Rows = dict[str, dict[str, float]]

QUIET_CAUSES = ("Malignant", "Diseases of heart", "Cerebrovascular", "Chronic lower")


def detect(counts: np.ndarray, population: Any = None, **options: Any) -> ps.Detection:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.PosstendWarning)
        return ps.detect(counts, population, **options)


def quiet(
    rng: Generator, runs: int = 12, families: tuple[str, ...] = tables.QUIET, arl0: int = 50
) -> Rows:
    """False alarms in each 50 periods, where 1 was asked for."""
    rows = {}
    for family in families:
        drawn = (tables.quiet(rng, family) for _ in range(runs))
        alarms = [detect(y, baseline=40, arl0=arl0, **more).alarm.sum() for y, more in drawn]
        rows[family] = {"ours": np.mean(alarms) * arl0 / 300}
    return rows


def quiet200(rng: Generator) -> Rows:
    """False alarms in each 200 periods, where 1 was asked for."""
    return quiet(rng, 24, arl0=200)


def discoveries(rng: Generator, runs: int = 4) -> Rows:
    """Planted hot-spots, at a false discovery rate of 5%: cells in each table."""
    rows = {}
    for size, periods in ((2, 8), (3, 5), (6, 2)):
        counts, planted = zip(
            *(tables.with_hotspots(rng, size, periods) for _ in range(runs)), strict=True
        )
        named, planted = (
            np.array([detect(y, baseline=40).hotspot for y in counts]),
            np.array(planted),
        )
        cells = {"planted": planted, "found": named & planted, "false": named & ~planted}
        rows[f"{size} sd for {periods} periods"] = {k: v.sum() / runs for k, v in cells.items()}
    return rows


def clumped(rng: Generator, runs: int = 12) -> Rows:
    """An epidemic of a rare disease, after three in the baseline."""
    seen = []
    for _ in range(runs):
        y, place, start = tables.clumped(rng)
        result = detect(y, baseline=52, season=52)
        named, cases = result.hotspot[place, 0, start:], y[place, 0, start:]
        until = cases[: np.append(named, True).argmax() + 1].sum()
        seen.append([until, named[cases >= 40].mean(), 50 * result.alarm[116:].mean()])
    names = (
        "cases until it is named",
        "periods of 40 cases named",
        "later false alarms in 50 periods",
    )
    return {name: {"ours": value} for name, value in zip(names, np.mean(seen, axis=0), strict=True)}


def onsets(flags: np.ndarray) -> np.ndarray:
    return flags & ~np.concatenate([np.zeros_like(flags[..., :1]), flags[..., :-1]], -1)


def share_found(strength: np.ndarray, during: np.ndarray, without: np.ndarray) -> float:
    """Outbreaks in which a run of flags begins, at one run in 100 weeks without them."""
    limits = np.nanquantile(without, 1 - np.geomspace(0.005, 0.1, 200))
    rates = np.array([onsets(without > limit).mean() for limit in limits])
    limit = limits[np.append(rates[:-1] >= 0.01, True).argmax()]
    return (onsets(strength > limit) & during).any(-1)[during.any(-1)].mean()


def shapes(rng: Generator, runs: int = 3) -> Rows:
    """Outbreaks of four shapes added to real weekly deaths: the share found."""
    counts, fit = tables.weekly_deaths(peers.CAUSES), np.load(peers.FARRINGTON)["deaths"]
    baseline = 261

    def strengths(y: np.ndarray, ours: ps.Detection) -> dict[str, np.ndarray]:
        p, z = peers.farrington(y, fit)
        return {
            "our evidence": ours.evidence[..., baseline:],
            "our score": ours.score[..., baseline:],
            "Farrington": -p,
            "Farrington, windows": peers.best_window(z),
        }

    without, rows = strengths(counts, detect(counts, baseline=baseline)), {}
    for name, shape in tables.SHAPES.items():
        shares = []
        for _ in range(runs):
            y, during = tables.inject(rng, counts, baseline, shape)
            ours = detect(y, baseline=baseline)
            shares.append(
                {
                    m: share_found(s, during[..., baseline:], without[m])
                    for m, s in strengths(y, ours).items()
                }
            )
            shares[-1]["in our hotspot"] = (ours.hotspot & during).any(-1).mean()
        rows[name] = pd.DataFrame(shares).mean().to_dict()
    return {**rows, "mean": pd.DataFrame(rows).mean(axis=1).to_dict()}


def noufaily(rng: Generator, runs: int = 4) -> Rows:
    """Single series: the share of outbreaks found by `p_value`, and of quiet weeks below 0.01."""
    stored = np.load(peers.FARRINGTON)
    counts, sd = stored["noufaily_counts"].astype(float), stored["noufaily_sd"][0]
    methods = {
        "ours": lambda y: -detect(y, baseline=575, season=52).p_value[..., 575:],
        "Farrington": lambda y: -peers.farrington(y, stored["noufaily"])[0],
    }
    drawn = []
    for _ in range(runs):
        starts, sizes = rng.integers(575, 620, len(sd)), rng.integers(1, 11, len(sd))
        extra = [
            tables.lognormal_outbreak(rng, t, k * s[t])
            for t, k, s in zip(starts, sizes, sd, strict=True)
        ]
        drawn.append((counts + extra, np.array(extra)[None, :, 575:] > 0))
    rows = {"found": {}, "quiet weeks with p < 0.01": {}}
    for name, method in methods.items():
        without = method(counts)
        rows["found"][name] = np.mean(
            [share_found(method(y), during, without) for y, during in drawn]
        )
        rows["quiet weeks with p < 0.01"][name] = (without > -0.01).mean()
    return rows


def epidemics(rng: Generator, runs: int = 4) -> Rows:
    """Outbreaks that grow by half each period: periods until `hotspot` names the place."""
    rows = {}
    for level, past in ((0.3, 0), (0.3, 2), (20, 0), (20, 2)):
        seen = []
        for _ in range(runs):
            y, mean, starts = tables.epidemics(rng, level, past)
            result, long = detect(y, baseline=52, season=None), np.tile(mean, 20)
            limit = np.quantile(peers.told_the_background(rng.poisson(long), long).max(0), 0.98)
            told = peers.told_the_background(y, mean) > limit
            for i, t in starts:
                delays = [
                    np.append(named[i, 0, t : t + 17], True).argmax() + 1
                    for named in (result.hotspot, told)
                ]
                peak = result.hotspot[i, 0, t + 5 : t + 11].mean()
                seen.append([*delays, peak, result.expected[i, 0, t + 9] / mean[i, 0, 0]])
        names = ("ours", "told the background", "peak periods named", "expected / true at the peak")
        rows[f"mean {level}, {past} past epidemics"] = dict(
            zip(names, np.mean(seen, axis=0), strict=True)
        )
    return rows


def clusters(rng: Generator, runs: int = 40, scenarios: dict | None = None) -> Rows:
    """600 cases a period in 245 counties, with a cluster for one period in every 12, at arl0=20.

    Power is the share of those periods that alarm. Overlap is the Dice coefficient, by population,
    of the cluster and what is reported, with 0 for a miss.
    """
    people, coordinates, circular = tables.northeast()
    scenarios, scan = scenarios or circular, peers.CircularScan(people, coordinates)
    limit = np.quantile(
        [scan(y)[0] for y in rng.multinomial(600, people / people.sum(), 2000)], 0.95
    )
    seen = {name: [] for name in scenarios}
    order = np.concatenate([rng.permutation(list(scenarios)) for _ in range(runs)])
    for names in np.array_split(order, max(len(order) // 100, 1)):
        risk, times = np.ones((245, 40 + 12 * len(names))), 51 + 12 * np.arange(len(names))
        for name, t in zip(names, times, strict=True):
            risk[scenarios[name]["counties"], t] = scenarios[name]["relative risk"]
        risk *= people[:, None]
        y = rng.multinomial(600, (risk / risk.sum(0)).T).T.astype(float)
        result = detect(
            y[:, None],
            people[:, None, None],
            baseline=40,
            arl0=20,
            season=None,
            coordinates=coordinates,
        )
        for name, t in zip(names, times, strict=True):
            true, (ratio, circle) = (
                np.isin(np.arange(245), scenarios[name]["counties"]),
                scan(y[:, t]),
            )
            reported = (result.hotspot[:, 0, t], circle & (ratio > limit))
            overlaps = [
                2 * people @ (true & mask) / (people @ true + people @ mask) for mask in reported
            ]
            seen[name].append([result.alarm[t], ratio > limit, *overlaps])
    names = ("ours", "circular scan", "our overlap", "its overlap")
    rows = {
        name: dict(zip(names, np.mean(values, axis=0), strict=True))
        for name, values in seen.items()
    }
    still = rng.multinomial(600, people / people.sum(), 4040).T[:, None].astype(float)
    alarms = detect(
        still, people[:, None, None], baseline=40, arl0=20, season=None, coordinates=coordinates
    ).alarm
    return {
        **rows,
        "mean": pd.DataFrame(rows).mean(axis=1).to_dict(),
        "no cluster": {"ours": alarms[40:].mean(), "circular scan": 0.05},
    }


def irregular(rng: Generator) -> Rows:
    """The same with elongated and ring-shaped clusters, drawn afresh for each seed."""
    rows = clusters(rng, scenarios=tables.irregular(rng))
    frame = pd.DataFrame(rows).T
    return {
        shape: frame.filter(like=shape, axis=0).mean().to_dict() for shape in ("elongated", "ring")
    }


def real(rng: Generator) -> Rows:
    """Real tables, and a lasting doubling of a series, which must become its new level."""
    measles = tables.measles()
    named = detect(measles.to_numpy(float)[:, None], baseline=52, season=52).hotspot
    state = measles.index.get_loc("North Rhine-Westphalia")
    first = np.append(named[state, 0, 52:], True).argmax() + 52
    deaths = tables.weekly_deaths(QUIET_CAUSES)
    alarms = np.flatnonzero(detect(deaths, baseline=156).alarm)
    mean = np.full((16, 1, 260), 30.0)
    mean[3, 0, 100:] *= 2
    doubled = detect(rng.poisson(mean).astype(float), baseline=52, season=None).hotspot[3, 0, 100:]
    return {
        "measles 2006: cases in the state until it is named": {
            "ours": measles.iloc[state, 52 : first + 1].sum()
        },
        "weekly deaths: runs of alarms in 157 weeks": {
            "ours": (np.diff(alarms, prepend=-9) > 2).sum()
        },
        "a lasting doubling: periods named": {"ours": doubled.sum()},
        "measles: share named of the weeks with 40 cases or more": {
            "ours": named[:, 0, 52:][measles.iloc[:, 52:] >= 40].mean()
        },
    }


SECTIONS = {
    f.__name__: f
    for f in (
        quiet,
        quiet200,
        discoveries,
        epidemics,
        clumped,
        shapes,
        noufaily,
        clusters,
        irregular,
        real,
    )
}
