"""A column's labels as an axis of the table: one spelling for each, in order."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from posstend_jax.tables.labels.matching import UNKNOWN, folded, match_key, tidy
from posstend_jax.tables.options import Log
from posstend_jax.tables.sheet import Column, Sheet, joined
from posstend_jax.wording import quoted


def tidied(column: Column, log: Log | None = None, blank: str = UNKNOWN) -> Column:
    """A column with one spelling for each label: the commonest, less its footnote mark."""
    labels = [tidy(text) or blank for text in column.values]
    keys = [folded(label) for label in labels]
    if len(set(keys)) < len(keys):
        sizes = np.bincount(column.codes, minlength=len(labels))
        usual: dict[str, str] = {}
        for _, label, key in sorted(zip((-sizes).tolist(), labels, keys, strict=True)):
            usual.setdefault(key, label)
        labels = [usual[key] for key in keys]
    changed = [
        (text, label)
        for text, label in zip(column.values, labels, strict=True)
        if text and unicodedata.normalize("NFC", " ".join(text.split())) != label
    ]
    if log and changed:
        log.notes.append(
            f"In {quoted(column.name)}, {quoted(changed[0][0])} was read as {quoted(changed[0][1])}"
            + (f", and {len(changed) - 1:,} more likewise." if changed[1:] else ".")
        )
    if log and blank and "" in column.values:
        log.notes.append(f"Rows with a blank {quoted(column.name)} were kept as {quoted(UNKNOWN)}.")
    return column.mapped(labels)


def label_column(sheet: Sheet, names: Sequence[str], role: str, log: Log | None = None) -> Column:
    """The labels that some columns make together: "Adams, Ohio", or "Flu / Female".

    A blank part of a location, such as the province of a small country, is left out of its label.
    """
    if role == "category" or len(names) == 1:
        return joined([tidied(sheet.column(name), log) for name in names], " / ")
    column = joined([tidied(sheet.column(name), log, blank="") for name in names], "\0")
    parts = (filter(None, text.split("\0")) for text in column.values)
    return column.mapped([", ".join(filled) or UNKNOWN for filled in parts])


def label_axis(
    sheet: Sheet, names: Sequence[str], role: str, log: Log, extra: Sequence[str] = ()
) -> tuple[np.ndarray, list[str]]:
    """The index of each row along an axis, and the axis's labels, with any `extra` ones."""
    if not names:
        return np.zeros(len(sheet), dtype=np.int64), ["all"]
    column = label_column(sheet, names, role, log)
    labels = list(dict.fromkeys(column.values))
    keys: dict[str, str] = {}
    for label in labels:
        if (twin := keys.setdefault(match_key(label), label)) != label:
            log.warnings.append(
                f"{quoted(twin, label)} in {quoted(column.name)} were kept apart. "
                "If they are the same, spell them alike."
            )
            break
    if extra:
        known = set(map(match_key, labels))
        labels += {match_key(new): new for new in extra if match_key(new) not in known}.values()
    if not sheet.ordered:
        labels.sort(key=_natural_order)
    position = {label: index for index, label in enumerate(labels)}
    return np.array([position[value] for value in column.values])[column.codes], labels


def _natural_order(label: str) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]{1,30})", label.casefold())
    return [int(part) if odd % 2 else part for odd, part in enumerate(parts)], label
