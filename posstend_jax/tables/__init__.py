"""Files, calendars and labels, to and from labelled tensors."""

from .results import TableDetection
from .table import Table

__all__ = ["Table", "TableDetection"]
