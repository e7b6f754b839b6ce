"""The two ways to judge counts: the paper's, and the adaptive default."""
