"""The labels whose words say that they stand for the sum of the others."""

import re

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
    r"|gesamt|insgesamt|summe|zusammen|totale|totaal|totalt|totales|total gera?l|total general"
    r"|ambos( los)? sexos|razem|ogółem|celkem|yhteensä|toplam|всего|итого|合计|总计|合計|総数"
    r"|eu[/_ -]eea.*|eu[ -]?\d\d(_\d{4})?"
)
# These are totals in some tables, and places or diseases in others.
_NATION = re.compile(r"united states( of america)?|u\.?s\.?(a\.?)?|us residents")
_PERHAPS_TOTAL = re.compile(
    r"all|both|sum|national|world|global|_?t|tot|alle|tod[oa]s|tous|ensemble"
)
_COUNTRIES = {"canada", "france", "germany", "united kingdom", "china", "brazil", "japan", "mexico"}


def is_total(label: str) -> bool:
    """Whether a label can only mean a total."""
    return bool(_TOTAL.fullmatch(tidy(label).casefold().rstrip(":")))


def may_be_total(label: str) -> bool:
    """Whether a label, such as "All" or "T", means a total in some tables."""
    return bool(_PERHAPS_TOTAL.fullmatch(label.casefold()))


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
