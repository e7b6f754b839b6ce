"""Monte Carlo for any monitor: samplers, run lengths, control limits and tuning."""
