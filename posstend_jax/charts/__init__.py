"""The CUSUM chart, the interface of a monitor, and counts as normal scores."""
