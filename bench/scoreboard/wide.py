"""Widespread and lasting outbreaks, correlated noise, strata and holidays, through `detect`.

`python -m bench.scoreboard.wide [SECTION...] [--seeds N...]` pools the seeds. The two `unseen`
sections hold kinds that the method was not developed on: tune nothing to them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from bench.scoreboard import scoreboard
from bench.scoreboard.sections import Rows, detect

SHAPE, BASELINE = (15, 2, 404), 104
WEEK = np.arange(SHAPE[-1])
RATE = "false alarms a period"


def levels(rng: Generator, shape: tuple[int, ...] = SHAPE, usual: float = 20.0) -> np.ndarray:
    return usual * rng.lognormal(0, 0.7, (*shape[:-1], 1)) * np.ones(shape[-1])


def autocorrelated(rng: Generator, memory: float) -> np.ndarray:
    log_rate = rng.normal(0, 0.25, SHAPE)
    for t in WEEK[1:]:
        log_rate[..., t] = memory * log_rate[..., t - 1] + (1 - memory**2) ** 0.5 * log_rate[..., t]
    return levels(rng) * np.exp(log_rate)


def winters(rng: Generator, weeks_apart: float, sizes_apart: float) -> np.ndarray:
    """An epidemic each winter, whose peak and size differ by year and, by these sds, by place."""
    years = 52 * np.arange(9).reshape(-1, 1, 1, 1)
    by_year, by_place = (9, 1, 2, 1), (9, 15, 2, 1)
    peak = years + rng.normal(20, 4, by_year) + rng.normal(0, weeks_apart, by_place)
    size = 5 * rng.lognormal(0, 0.4, by_year) * rng.lognormal(0, sizes_apart, by_place)
    return levels(rng) * (1 + (size * np.exp(-0.5 * ((WEEK - peak) / 4) ** 2)).sum(0))


def uneven_dip(rng: Generator) -> np.ndarray:
    depth = rng.lognormal(np.log(0.3), 0.3, (15, 2, 1))
    return levels(rng) * depth ** np.interp(WEEK, [179, 180, 240, 252], [0, 1, 1, 0])


def held_over(rng: Generator) -> np.ndarray:
    mean = levels(rng)
    late = 0.5 * mean * (rng.random((15, 1, SHAPE[-1])) < 0.1)
    return mean - late + np.roll(late, 1, -1)


def stepped(rng: Generator) -> np.ndarray:
    steps = rng.normal(0, 0.2, SHAPE) * (rng.random(SHAPE) < 1 / 150)
    return levels(rng) * np.exp(steps.cumsum(-1))


def biennial(rng: Generator) -> np.ndarray:
    return levels(rng) * np.exp(
        0.3 * np.sin(2 * np.pi * WEEK / 104 + rng.uniform(0, 2, (15, 2, 1)))
    )


def noisier(rng: Generator) -> np.ndarray:
    return levels(rng) * rng.lognormal(0, np.interp(WEEK, [150, 250], [0.05, 0.2]), SHAPE)


Families = dict[str, Callable[[Generator], np.ndarray]]
NOISE: Families = {
    "Poisson": levels,
    "autocorrelated 0.5": partial(autocorrelated, memory=0.5),
    "autocorrelated 0.8": partial(autocorrelated, memory=0.8),
    "winters a week apart": partial(winters, weeks_apart=1, sizes_apart=0.1),
    "winters two weeks apart": partial(winters, weeks_apart=2, sizes_apart=0.3),
    "an uneven dip": uneven_dip,
    "30% of reports are 0": lambda rng: levels(rng) * (rng.random(SHAPE) > 0.3),
}
UNSEEN_NOISE: Families = {
    "one week in ten, half of a place's reports come a week late": held_over,
    "levels step by about 20%, once in three years": stepped,
    "a two-year cycle, out of step between places": biennial,
    "the noise grows fourfold after the baseline": noisier,
}


def noise(rng: Generator, runs: int = 8, families: Families = NOISE) -> Rows:
    """Local false alarms, asked for 1 in 50; and the share found of plain 3-week outbreaks."""
    rows = {}
    for name, family in families.items():
        alarms, found = [], []
        for _ in range(runs):
            mean = family(rng)
            counts = rng.poisson(mean)
            alarms.append(detect(counts, baseline=BASELINE, season=52).alarm[BASELINE:].mean())
            starts = BASELINE + 10 + 48 * np.arange(6) + rng.integers(20, size=6)
            planted = [(rng.integers(15), rng.integers(2), slice(t, t + 3)) for t in starts]
            for cells in planted:
                counts[cells] += rng.poisson(np.fmax(2 * mean[cells], 6 * mean[cells] ** 0.5 + 4))
            named = detect(counts, baseline=BASELINE, season=52).hotspot
            found += [named[cells].any() for cells in planted]
        rows[name] = {RATE: np.mean(alarms), "found": np.mean(found)}
    return rows


def rare(rng: Generator, runs: int = 20) -> Rows:
    """False alarms, asked for 1 in 50: 4 cases a period in 230 places, and a baseline of 24."""
    shares = rng.dirichlet(np.ones(230), (runs, 2)).transpose(0, 2, 1)[..., None]
    drawn = (rng.poisson(4 * share * np.ones(84)) for share in shares)
    alarms = [detect(counts, baseline=24, season=12).alarm[24:].mean() for counts in drawn]
    return {"rare": {RATE: np.mean(alarms)}}


# Places, their usual count, how many of them rise, and the factor in each period up to the end.
Rises = dict[str, tuple[int, float, int, np.ndarray]]
RISES: Rises = {
    "all doubled, thinly": (40, 0.55, 40, np.full(8, 2.0)),
    "all ramp to 3 times": (40, 0.55, 40, np.linspace(1.25, 3, 8)),
    "all grow 10% a period": (15, 20, 15, 1.1 ** np.arange(1, 26)),
    "12 of 15 tripled": (15, 20, 12, np.full(12, 3.0)),
    "9 of 15 doubled": (15, 20, 9, np.full(12, 2.0)),
    "one at 5 times for 40": (15, 20, 1, np.full(40, 5.0)),
    "one ramps to 4 times over 40": (15, 20, 1, np.linspace(1.075, 4, 40)),
    "a lone series ramps to 3 times over 40": (1, 200, 1, np.linspace(1.05, 3, 40)),
}
_REACHED = np.arange(24) - 2 * np.arange(12)[:, None, None]
UNSEEN_RISES: Rises = {
    "a wave triples 12 places in turn": (15, 20, 12, np.where(_REACHED // 6 == 0, 3.0, 1)),
    "one is tripled in every third period": (15, 20, 1, np.tile([1, 1, 3.0], 8)),
    "all creep up by half over 50": (15, 20, 15, np.linspace(1.01, 1.5, 50)),
    "one grows 2% a period from inside the baseline": (15, 20, 1, 1.02 ** np.arange(1, 71)),
}


def lasting(rng: Generator, runs: int = 10, rises: Rises = RISES) -> Rows:
    """In an outbreak's latest period: is an event going on, how many, and is its forecast true?"""
    rows, season = {}, np.exp(0.3 * np.sin(WEEK[:208] * 2 * np.pi / 52))
    for name, (places, usual, risen, factor) in rises.items():
        seen = []
        for _ in range(runs):
            mean = levels(rng, (places, 1, 208), usual) * season
            raised, truth = mean.copy(), np.nan
            raised[:risen, :, -factor.shape[-1] :] *= factor
            events = detect(rng.poisson(raised), baseline=156, season=52).events
            if events := [event for event in events if event.ongoing]:
                first = events[0]
                truth = first.expected / mean[first.locations, 0, first.start : first.end + 1].sum()
            seen.append({"going on": bool(events), "events": len(events), "expected / true": truth})
        rows[name] = pd.DataFrame(seen).mean().to_dict()
    return rows


def wide_quiet(rng: Generator, runs: int = 12) -> Rows:
    """False `everywhere` events, and alarms of the totals, asked for 1 in 50."""
    rows, season = {}, np.exp(0.3 * np.sin(WEEK * 2 * np.pi / 52))
    for shock in (0, 0.1):
        seen = []
        for _ in range(runs):
            mean = levels(rng) * season * rng.lognormal(0, shock, SHAPE[1:])
            result = detect(rng.poisson(mean), baseline=BASELINE, season=52)
            events = sum(event.kind == "everywhere" for event in result.events)
            seen.append({"events a period": events, RATE: result.widespread_alarm.sum()})
        rows[f"shared swings of {shock:.0%}"] = (pd.DataFrame(seen).mean() / 300).to_dict()
    return rows


def pooled(rng: Generator, runs: int = 20) -> Rows:
    """A 4-week rise over 10 strata or a region's 10 districts, beside the same table summed."""
    regions = {"regions": np.arange(80) // 10}
    cases: dict[str, Any] = {
        "a district doubles": ((20, 10, 108), np.s_[3:4], 2.0, {"strata": 1}),
        "a region rises by 80%": ((80, 1, 108), np.s_[30:40], 1.8, regions),
    }
    rows = {}
    for name, (shape, where, factor, options) in cases.items():
        seen, places = [], set(range(shape[0])[where])
        for _ in range(runs):
            mean = np.full(shape, 1.2)
            mean[where, :, -4:] *= factor
            counts = rng.poisson(mean)
            ours = detect(counts, baseline=104, season=None, **options).events
            held = (places & set(e.locations) for e in ours if e.kind != "everywhere")
            summed = counts.reshape(-1, 10, 1, 108).sum(1)
            peer = detect(summed, baseline=104, season=None).hotspot[3].any()
            named = any(2 * len(each) > len(places) for each in held)
            seen.append({"named": named, "named when summed": peer, "events": len(ours)})
        rows[name] = pd.DataFrame(seen).mean().to_dict()
    return rows


def holidays(rng: Generator, runs: int = 4) -> Rows:
    """Daily counts fall on holidays, by place, and rebound. Outbreaks are added on holidays."""
    day, seen = np.arange(730), []
    holiday = np.isin(day % 365, [0, 50, 100, 103, 120, 150, 185, 245, 300, 358])
    after = np.roll(holiday, 1)
    options = {"baseline": 400, "season": 7, "covariates": [holiday * 1.0, after * 1.0]}
    for _ in range(runs):
        effect = rng.uniform(0.5, 1.1, (12, 1, 1)) * (0.5 * after - holiday)
        mean = levels(rng, (12, 2, 730), 40) * np.exp(effect - 0.3 * (day % 7 > 4))
        busy = np.zeros(730, bool)
        for event in detect(rng.poisson(mean), **options).events:
            busy[event.start : event.end + 1] = True
        planted = [(rng.integers(12), 0, t) for t in day[holiday & (day >= 400)]]
        for cell in planted:
            mean[cell] += 7 * mean[cell] ** 0.5
        named = detect(rng.poisson(mean), **options).hotspot
        shares = (busy[400:][days[400:]].mean() for days in (after, ~after))
        seen.append([*shares, np.mean([named[cell] for cell in planted])])
    names = "rebounds with an event", "other days with one", "found"
    return {"holidays": dict(zip(names, np.mean(seen, axis=0), strict=True))}


def unseen_noise(rng: Generator) -> Rows:
    """The same as `noise`."""
    return noise(rng, families=UNSEEN_NOISE)


def unseen_lasting(rng: Generator) -> Rows:
    """The same as `lasting`."""
    return lasting(rng, rises=UNSEEN_RISES)


SECTIONS = {
    f.__name__: f
    for f in (noise, rare, lasting, wide_quiet, pooled, holidays, unseen_noise, unseen_lasting)
}


def main() -> None:
    """Print each section."""
    names, seeds = scoreboard.chosen(SECTIONS, __doc__)
    for name in names:
        table = scoreboard.pooled(SECTIONS[name], seeds)
        for rate, inverse in ((RATE, "periods an alarm"), ("events a period", "periods an event")):
            if rate in table:
                table[inverse] = 1 / table.pop(rate)
        print(f"\n{name}: {SECTIONS[name].__doc__}")
        print(table.to_string(float_format="{:.2f}".format, na_rep=""), flush=True)


if __name__ == "__main__":
    main()
