"""The paper's simulation study, and the five methods that it compares against."""

from posstend_jax.study.populations import STATES, fit_logistic, logistic_curve, paper_population
from posstend_jax.study.scenarios import paper_scenario, planted_cells

__all__ = [
    "STATES",
    "fit_logistic",
    "logistic_curve",
    "paper_population",
    "paper_scenario",
    "planted_cells",
]
