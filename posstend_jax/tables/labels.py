"""Locations and categories: tidied, put in order, and told from totals."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from posstend_jax.tables.names import words_of
from posstend_jax.tables.options import Log
from posstend_jax.tables.sheet import Column, Sheet, joined
from posstend_jax.wording import quoted

UNKNOWN = "unknown"

_FOOTNOTE = re.compile(r"(?<=[^\s*^†‡§¶])\s*([*^†‡§¶¹²³⁰⁴-⁹]+|\[(\d{1,2}|[a-z]|note \d+)\])+$")
_PUNCTUATION = str.maketrans("‘’ʼ`“”‐‑‒–—−", "''''\"\"------")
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


def tidy(text: str) -> str:
    """A label without stray spaces, a footnote mark, or a spreadsheet's ="..." wrapper."""
    text = " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())
    if wrapped := re.fullmatch(r'="([^"]*)"', text):
        text = wrapped[1]
    return _FOOTNOTE.sub("", text)


def folded(label: str) -> str:
    """What spellings of one label share, whatever their case, width and style of punctuation."""
    plain = unicodedata.normalize("NFKC", label).casefold().translate(_PUNCTUATION)
    return plain.removesuffix(".") or plain


def match_key(label: str) -> str:
    """What two files must share to mean the same label: "01001" is "1001", "Dona" is "Doña"."""
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", folded(tidy(label))))
    parts = bare.lstrip(".").split(", ")
    return ", ".join(re.sub(r"^0*(\d+?)(\.0)?$", r"\1", part) for part in parts)


def tidied(column: Column, log: Log | None = None) -> Column:
    """A column with one spelling for each label: the commonest, less its footnote mark."""
    labels = [tidy(text) or UNKNOWN for text in column.values]
    sizes = np.bincount(column.codes, minlength=len(labels))
    usual: dict[str, str] = {}
    for _, label in sorted(zip((-sizes).tolist(), labels, strict=True)):
        usual.setdefault(folded(label), label)
    labels = [usual[folded(label)] for label in labels]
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
    if log and "" in column.values:
        log.notes.append(f"Rows with a blank {quoted(column.name)} were kept as {quoted(UNKNOWN)}.")
    return column.mapped(labels)


def label_axis(
    sheet: Sheet, names: Sequence[str], separator: str, log: Log, extra: Sequence[str] = ()
) -> tuple[np.ndarray, list[str]]:
    """The index of each row along an axis, and the axis's labels, with any `extra` ones."""
    if not names:
        return np.zeros(len(sheet), dtype=np.int64), ["all"]
    column = joined([tidied(sheet.column(name), log) for name in names], separator)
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


def _natural_order(label: str) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]{1,30})", label.casefold())
    return [int(part) if odd % 2 else part for odd, part in enumerate(parts)], label
