"""The labels that stand for the sum of the others."""

import re

import numpy as np

from posstend_jax.tables.column_names import words_of
from posstend_jax.tables.labels.matching import tidy
from posstend_jax.tables.sheet import Column

_GROUPS = (
    r"(causes?( of death)?|deaths|cases|diseases|conditions|categories|ages|age groups|sexes"
    r"|genders|persons|races(.ethnicities)?|states|counties|regions|areas|locations|districts"
    r"|jurisdictions|countries|provinces|sites|types|years|months|weeks)"
)
_TOTAL = re.compile(
    rf"(grand |sub-? ?|national |state |us |u\.s\. )?totals?|(total,? )?(all|total)[- ]{_GROUPS}"
    r"( combined)?|total,? (us|u\.s\.|united states)|both sexes|overall|statewide|nationwide"
    r"|gesamt|insgesamt|summe|totale|totaal"
)
# These are totals in some tables, and places or diseases in others.
_NATION = re.compile(r"united states( of america)?|u\.?s\.?(a\.?)?|us residents")
_PERHAPS_TOTAL = re.compile(r"all|both|sum|national|world|global")
_COUNTRIES = {"canada", "france", "germany", "united kingdom", "china", "brazil", "japan", "mexico"}


def is_total(label: str) -> bool:
    """Whether a label can only mean a total."""
    return bool(_TOTAL.fullmatch(tidy(label).casefold().rstrip(":")))


def named_totals(column: Column) -> set[str]:
    """The labels of a tidied column that are totals of its others, going by their names."""
    keys = {label.casefold(): label for label in column.values}
    countries = "country" in words_of(column.name) or len(_COUNTRIES & set(keys)) > 1
    totals = {
        label
        for key, label in keys.items()
        if is_total(key)
        or (_NATION.fullmatch(key) and not countries)
        or (key != (part := re.sub(r"^total |,? \(?(sub)?total\)?$", "", key)) and part in keys)
    }
    return totals if len(totals) < len(keys) else set()


def summed_totals(column: Column, time: Column, counts: np.ndarray) -> set[str]:
    """The labels whose counts show them to be totals, such as a country among its regions."""
    counts = np.nan_to_num(counts)
    sums = np.bincount(column.codes, counts)
    top = int(sums.argmax())
    if len(sums) < 3 or sums[top] <= 0:
        return set()
    label, rest = column.values[top], sums.sum() - sums[top]
    if _PERHAPS_TOTAL.fullmatch(label.casefold()) and sums[top] >= 0.9 * rest:
        return {label}
    own = np.bincount(time.codes, counts * (column.codes == top))
    others = np.bincount(time.codes, counts) - own
    # Closer in every period than chance allows two independent counts to be.
    equal = np.abs(own - others) <= 0.1 * np.sqrt(np.abs(own))
    return {label} if equal.all() and np.count_nonzero(own > 4) >= 5 else set()
