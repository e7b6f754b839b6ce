"""Linear systems in the curvature of the likelihood in the unpenalised coefficients."""
