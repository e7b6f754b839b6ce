"""The outbreaks that could explain the scores, and the statistic that mixes them."""
