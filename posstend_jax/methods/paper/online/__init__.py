"""The paper's model and statistic a period at a time, from past data alone."""
