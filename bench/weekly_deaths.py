"""The CDC's weekly deaths by state and cause, as tensors, and outbreaks to inject into them."""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"
QUIET_CAUSES = ("Malignant", "Diseases of heart", "Cerebrovascular", "Chronic lower")
OUTBREAK_CAUSES = ("Alzheimer", "Diabetes", "Influenza", "Chronic lower", "Cerebrovascular")
OUTBREAK_BASELINE = 261
OUTBREAK_WEEKS = 3


def load(causes: tuple[str, ...], folder: Path = FOLDER, jurisdictions: int = 24) -> np.ndarray:
    """Jurisdiction x cause x week, for those with the fewest empty cells, then the most deaths."""
    frame = pd.read_csv(folder / "weekly_deaths_2014_2019.csv", low_memory=False)
    place = "Jurisdiction of Occurrence"
    frame = frame[frame[place] != "United States"].sort_values([place, "MMWR Year", "MMWR Week"])
    columns = [next(c for c in frame.columns if c.startswith(cause)) for cause in causes]
    counts = frame[columns].to_numpy(float).reshape(frame[place].nunique(), -1, len(causes))
    order = np.lexsort((-np.nansum(counts, (1, 2)), np.isnan(counts).sum((1, 2))))
    return counts[order[:jurisdictions]].transpose(0, 2, 1)


def inject(counts: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Add one outbreak of Poisson(2*sqrt(mean)) a week to each series; return it and its mask."""
    rng = np.random.default_rng(seed)
    week = np.arange(counts.shape[-1])
    start = rng.integers(OUTBREAK_BASELINE, len(week) - OUTBREAK_WEEKS + 1, (*counts.shape[:2], 1))
    outbreak = (week >= start) & (week < start + OUTBREAK_WEEKS)
    mean = np.nanmean(counts, axis=-1, keepdims=True)
    return counts + rng.poisson(2 * np.sqrt(mean) * outbreak), outbreak


def share_found(score: np.ndarray, outbreak: np.ndarray) -> float:
    """Share of outbreaks with a week above the score that flags 1% of the other monitored weeks."""
    weeks = len(outbreak[0, 0]) - OUTBREAK_BASELINE
    score, outbreak = score[..., -weeks:], outbreak[..., -weeks:]
    threshold = np.nanquantile(score[~outbreak], 0.99)
    return float(((score > threshold) & outbreak).any(axis=-1).mean())
