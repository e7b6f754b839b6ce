"""A detection with the labels of its table, its summary, and its files."""

from posstend_jax.results.from_table import detect_table
from posstend_jax.results.labelled import TableDetection

__all__ = ["TableDetection", "detect_table"]
