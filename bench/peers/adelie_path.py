"""Fit the lasso path in a folder with adelie, in its own environment: `adelie_path.py FOLDER`."""

import sys
import time
from pathlib import Path

import adelie  # type: ignore
import numpy as np
import scipy.sparse

folder = Path(sys.argv[1])
counts, population, lambdas, design = (
    np.fromfile(folder / name) for name in ("counts", "population", "lambdas", "design")
)
cells = len(counts)
background = design.reshape(cells, -1)
matrix = adelie.matrix.sparse(scipy.sparse.hstack([background, scipy.sparse.eye(cells)], "csc"))

start = time.perf_counter()
state = adelie.grpnet(
    matrix,
    adelie.glm.poisson(counts),
    offsets=np.log(population),
    penalty=np.r_[np.zeros(background.shape[1]), np.ones(cells)],
    lmda_path=lambdas / cells,  # adelie averages the likelihood.
    intercept=False,
    tol=1e-10,
    early_exit=False,
    progress_bar=False,
)
seconds = time.perf_counter() - start
state.betas.toarray().tofile(folder / "coefficients")
print(adelie.__version__, seconds)
