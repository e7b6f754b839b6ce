"""Reading: files, calendars and labels, into a labelled tensor."""

from posstend_jax.tables.reader import read_table
from posstend_jax.tables.table import Table

__all__ = ["Table", "read_table"]
