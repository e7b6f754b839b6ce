"""Other programs that minimise the same objective. Building their design matrices is not timed."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bench.decomposition.cases import Case, kronecker

FOLDER = Path(__file__).parents[1]


class NotInstalled(Exception):
    """The message says how to install the peer."""


class PeerFit(NamedTuple):
    """`coefficients` has a row for each lambda."""

    name: str
    seconds: float
    coefficients: np.ndarray


def glmnet(case: Case) -> PeerFit:
    """R glmnet on the sparse design [X, I]."""
    probe = ["Rscript", "-e", "quit(status = !nzchar(system.file(package = 'glmnet')))"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise NotInstalled("`apt install r-cran-glmnet`, or `install.packages('glmnet')` in R")
    return _external("glmnet {}, thresh=1e-10", ["Rscript", FOLDER / "peers" / "glmnet.R"], case)


def adelie(case: Case) -> PeerFit:
    """adelie on the same design. It needs NumPy 1, so it gets an environment of its own."""
    home = FOLDER / ".envs" / "adelie"
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not (home / "ready").exists():
        print(f"Installing adelie into {home.relative_to(FOLDER.parent)}", file=sys.stderr)
        for command in (
            [sys.executable, "-m", "venv", "--clear", home],
            [python, "-m", "pip", "install", "--only-binary", "adelie,numpy,scipy", "adelie"],
        ):
            if subprocess.run(command, capture_output=True).returncode:
                raise NotInstalled(
                    "`pip install adelie` failed in bench/.envs/adelie; run this benchmark once "
                    "with a network and a Python that adelie has wheels for, such as 3.11"
                )
        (home / "ready").touch()
    return _external("adelie {}, tol=1e-10", [python, FOLDER / "peers" / "adelie_path.py"], case)


def glum(
    case: Case, dispersion: float | None = None, covariates: Sequence[np.ndarray] = ()
) -> PeerFit:
    """glum on the same design, with any covariates after X, each lambda started from the last."""
    try:
        import glum
    except ImportError:
        raise NotInstalled("`pip install glum`") from None
    terms = (np.broadcast_to(covariate, case.counts.shape).ravel() for covariate in covariates)
    background, cells = np.column_stack([kronecker(case.background), *terms]), case.counts.size
    design = scipy.sparse.hstack([background, scipy.sparse.eye(cells)], "csc")
    model = glum.GeneralizedLinearRegressor(
        family=glum.NegativeBinomialDistribution(dispersion) if dispersion else "poisson",
        alpha_search=True,
        alphas=case.lambdas / cells,
        l1_ratio=1,
        P1=np.r_[np.zeros(background.shape[1]), np.ones(cells)],
        fit_intercept=False,
        gradient_tol=1e-6,
    )
    offset = np.log(np.broadcast_to(case.population, case.counts.shape)).ravel()
    start = time.perf_counter()
    model.fit(design, case.counts.ravel(), offset=offset)  # type: ignore
    seconds = time.perf_counter() - start
    return PeerFit(f"glum {glum.__version__}, gradient_tol=1e-6", seconds, model.coef_path_)


def algorithm_2(case: Case, target: float, time_limit: float, inner_steps: int = 10) -> PeerFit:
    """The paper's Algorithm 2 for one lambda, with explicit Kronecker matrices.

    It runs until its objective is at most `target`, which spares it a stopping rule, or until
    the time limit.
    """
    x = kronecker(case.background)
    z = kronecker(case.hotspot or tuple(map(np.eye, case.counts.shape)))
    y, n = case.counts.ravel(), np.broadcast_to(case.population, case.counts.shape).ravel()
    (lam,) = case.lambdas

    start = time.perf_counter()
    smooth, sparse = np.full(x.shape[1], np.log(y.sum() / n.sum())), np.zeros(z.shape[1])
    top = np.ones(z.shape[1])
    while True:
        hotspots = z @ sparse
        eta = x @ smooth + hotspots
        mean = n * np.exp(eta)
        seconds = time.perf_counter() - start
        if (mean - y * eta).sum() + lam * np.abs(sparse).sum() <= target or seconds > time_limit:
            return PeerFit("Algorithm 2 in NumPy", seconds, np.r_[smooth, sparse][None])

        working = x @ smooth + (y - mean) / mean
        smooth = np.linalg.solve(x.T @ (mean[:, None] * x), x.T @ (mean * working))
        background = n * np.exp(x @ smooth)
        mean = background * np.exp(hotspots)
        lipschitz = mean.max()  # The largest eigenvalue of Z'WZ when Z is the identity.
        for _ in range(3 if case.hotspot else 0):  # Power steps, carried on from the last round.
            top = z.T @ (mean * (z @ (top / np.linalg.norm(top))))
            lipschitz = np.linalg.norm(top)

        ahead, t = sparse, 1.0
        for _ in range(inner_steps):
            moved = ahead - z.T @ (background * np.exp(z @ ahead) - y) / lipschitz
            point = np.sign(moved) * np.maximum(np.abs(moved) - lam / lipschitz, 0)
            following = (1 + np.sqrt(1 + 4 * t**2)) / 2
            ahead = point + (t - 1) / following * (point - sparse)
            sparse, t = point, following


def _external(name: str, command: list, case: Case) -> PeerFit:
    """Exchange raw doubles through a folder. The program prints its version and its seconds."""
    arrays = {
        "counts": case.counts,
        "population": np.broadcast_to(case.population, case.counts.shape),
        "lambdas": case.lambdas,
        "design": kronecker(case.background),
    }
    with tempfile.TemporaryDirectory() as folder:
        for file, array in arrays.items():
            np.ascontiguousarray(array, np.float64).tofile(Path(folder, file))
        version, seconds = subprocess.check_output([*command, folder], text=True).split()[-2:]
        coefficients = np.fromfile(Path(folder, "coefficients")).reshape(len(case.lambdas), -1)
    return PeerFit(name.format(version), float(seconds), coefficients)
