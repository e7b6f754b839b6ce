"""The paper's simulation study, and the five methods that it compares against."""

from posstend_jax.study.application import MonitorRun, apply_monitor
from posstend_jax.study.comparisons.dbs_pca import dbs_pca_monitor
from posstend_jax.study.comparisons.nmc_scan import nmc_scan_monitor
from posstend_jax.study.comparisons.t2 import t2_monitor
from posstend_jax.study.comparisons.yps_ssd import yps_ssd_monitor
from posstend_jax.study.comparisons.zones import nearest_zones, state_zones
from posstend_jax.study.comparisons.zq_lasso import zq_lasso_monitor
from posstend_jax.study.methods import METHODS
from posstend_jax.study.populations import STATES, fit_logistic, logistic_curve, paper_population
from posstend_jax.study.scenarios import paper_scenario, planted_cells
from posstend_jax.study.simulation import Study, StudyRow, run_study

__all__ = [
    "METHODS",
    "STATES",
    "MonitorRun",
    "Study",
    "StudyRow",
    "apply_monitor",
    "dbs_pca_monitor",
    "fit_logistic",
    "logistic_curve",
    "nearest_zones",
    "nmc_scan_monitor",
    "paper_population",
    "paper_scenario",
    "planted_cells",
    "run_study",
    "state_zones",
    "t2_monitor",
    "yps_ssd_monitor",
    "zq_lasso_monitor",
]
