"""How it is minimised: Newton's method and FISTA, and the linear solvers under them."""
