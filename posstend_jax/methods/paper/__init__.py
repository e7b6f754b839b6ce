"""The published method: one fit of the whole tensor, and a chart of its hot-spots."""
