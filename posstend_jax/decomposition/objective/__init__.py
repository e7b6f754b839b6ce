"""What is minimised: the data of a fit, and the likelihood of its cells."""
