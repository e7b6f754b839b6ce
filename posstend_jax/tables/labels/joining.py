"""The rows of a second table, such as one of populations, matched to the labels of the first."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from posstend_jax.tables.column_names import role_of
from posstend_jax.tables.labels.axis import label_column
from posstend_jax.tables.labels.matching import match_key
from posstend_jax.tables.sheet import Sheet, same_name


def label_positions(texts: Sequence[str], labels: Sequence[str]) -> np.ndarray:
    """Each text's position among `labels`, or -1. Case, accents and leading zeros may differ."""
    exact = {label: index for index, label in enumerate(labels)}
    loose = {match_key(label): index for label, index in exact.items()}
    found = (exact[text] if text in exact else loose.get(match_key(text), -1) for text in texts)
    return np.fromiter(found, dtype=np.int64)


def row_positions(
    sheet: Sheet, names: Sequence[str], role: str, labels: Sequence[str]
) -> np.ndarray:
    """Each row's position among `labels`, or -1, by the location or category in some columns."""
    column = label_column(sheet, names, role)
    return label_positions(column.values, labels)[column.codes]


def find_locations(
    sheet: Sheet, labels: Sequence[str], made_of: Sequence[str] = ()
) -> tuple[list[str], np.ndarray]:
    """The columns that name the most of `labels`, and each row's position among those, or -1.

    `made_of` are the columns whose values were joined into the labels, which this sheet may share.
    """
    names = sorted(sheet.arrays, key=lambda name: role_of(name) != "location")
    choices = [[name] for name in names if role_of(name) not in ("population", "year")]
    if len(made_of) > 1:
        choices.append([own for name in made_of for own in names if same_name(own, name)])
    found = [(c, row_positions(sheet, c, "location", labels)) for c in choices if c]
    nothing = [], np.full(len(sheet), -1)
    return max(found, key=lambda pair: len(set(pd.unique(pair[1])) - {-1}), default=nothing)
