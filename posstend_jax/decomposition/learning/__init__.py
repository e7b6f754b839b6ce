"""Bases learned from the counts: a low-rank background that hot-spots do not distort."""
