"""What a user knows beside the counts: where the locations lie, and their known outbreaks."""
