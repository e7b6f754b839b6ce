"""The eight methods of the study, by name."""

from collections.abc import Callable

from posstend_jax.charts.monitor import Generator, Monitor
from posstend_jax.methods.adaptive.monitors import adaptive_monitor
from posstend_jax.methods.paper.monitor import paper_monitor
from posstend_jax.methods.paper.online.chart import online_monitor
from posstend_jax.methods.paper.statistic import default_background
from posstend_jax.study.comparisons.dbs_pca import dbs_pca_monitor
from posstend_jax.study.comparisons.nmc_scan import nmc_scan_monitor
from posstend_jax.study.comparisons.t2 import t2_monitor
from posstend_jax.study.comparisons.yps_ssd import yps_ssd_monitor
from posstend_jax.study.comparisons.zones import state_zones
from posstend_jax.study.comparisons.zq_lasso import zq_lasso_monitor
from posstend_jax.study.populations import STATES
from posstend_jax.study.scenarios import BASELINE, CATEGORIES, PERIODS

# Each makes its monitor from the in-control scenario and a seed. Only the paper's uses them, to
# standardise its statistic.
BUILDERS: dict[str, Callable[[Generator, int], Monitor]] = {
    "paper": lambda null, seed: paper_monitor(null, baseline=BASELINE, seed=seed),
    "adaptive": lambda *_: adaptive_monitor(),
    "nmc-scan": lambda *_: nmc_scan_monitor(state_zones()),
    "yps-ssd": lambda *_: yps_ssd_monitor(),
    "zq-lasso": lambda *_: zq_lasso_monitor(),
    "dbs-pca": lambda *_: dbs_pca_monitor(),
    "t2": lambda *_: t2_monitor(),
    "online": lambda *_: online_monitor(
        default_background((len(STATES), CATEGORIES, PERIODS))[:-1]
    ),
}
METHODS = tuple(BUILDERS)
