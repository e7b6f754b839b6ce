"""Files, calendars and labels, to and from labelled tensors."""

from .detection import detect_table
from .reader import read_table
from .results import TableDetection
from .table import Table

__all__ = ["Table", "TableDetection", "detect_table", "read_table"]
