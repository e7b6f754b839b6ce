"""The people at risk in each cell."""
