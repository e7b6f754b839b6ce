"""A limit from the cache must be the one that simulating would give."""

import numpy as np
import pytest

import posstend_jax as ps
from posstend_jax.methods.adaptive import calibration
from posstend_jax.xla import traces
from posstend_jax.xla.interpreting import brief_work

pytestmark = pytest.mark.filterwarnings("ignore::posstend_jax.PosstendWarning")
COUNTS = np.random.default_rng(0).poisson(4, (5, 14))


def limit(counts=COUNTS, **options):
    with brief_work(True):
        return ps.detect(counts, baseline=12, season=None, **{"arl0": 10, **options}).limit


def test_a_later_period_is_judged_without_simulating(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "_folder", tmp_path)
    first = limit(COUNTS[:, :-1])
    monkeypatch.delattr(calibration, "limit_from_paths")
    assert limit() == first


@pytest.mark.slow
def test_whatever_moves_a_limit_is_not_answered_from_the_cache(tmp_path, monkeypatch):
    revised = COUNTS + (np.arange(14) == 3)
    changes = [{}, {"counts": revised}, {"arl0": 10.2}, {"drift": 0.4}, {"seed": 2**70}]
    changes += [{"direction": "down"}, {"lambdas": [1, 2, 3, 5]}]
    simulated = [limit(**change) for change in changes]
    assert len(set(simulated)) == len(changes)
    monkeypatch.setattr(traces, "_folder", tmp_path)
    assert [limit(**change) for change in changes] == simulated
