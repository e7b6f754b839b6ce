"""Which field of a map's features names the table's locations."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from posstend_jax.tables.labels.joining import label_positions
from posstend_jax.wording import counted, quoted


class MapJoin(NamedTuple):
    """How the features were joined.

    Attributes:
        field: The id or property that was used.
        locations: Each feature's location, or None.
        warning: If one is due.
        strays: The field's values that name no location.
    """

    field: str
    locations: list[int | None]
    warning: str | None
    strays: list[str]


def join_features(
    locations: Sequence[str], names: list[tuple[Any, dict[str, Any]]], field: str | None
) -> MapJoin:
    """Join features, each an id and properties, by `field` or by whichever names most locations."""
    values = _field_values(names)
    if field is not None and field not in values:
        raise ValueError(
            f"--geojson-field names {quoted(field)}, but the map's features have "
            f"{quoted(*values, most=20) or 'no field'}."
        )
    joins = {
        name: _locations_named(values[name], locations) for name in values if field in (None, name)
    }
    sizes = {name: len(set(join) - {None}) for name, join in joins.items()}
    if not any(sizes.values()):
        first = {name: values[name][0] for name in values}
        raise ValueError(
            f"No feature of the map has {quoted(field) if field else 'an id or a property'} that "
            f"names a location such as {locations[0]!r}. Its first feature has {str(first)[:200]}. "
            "Add a property that holds the table's location labels."
        )
    best = max(sizes, key=sizes.__getitem__)
    # Row numbers name locations 1, 2, 3 by accident, so they do not win by naming a few more.
    enough = sizes[best] / 2 if _is_row_number(values[best]) else sizes[best]
    rivals = [name for name in joins if sizes[name] >= enough and _differ(joins[name], joins[best])]
    if rivals:
        choice = next((name for name in (best, *rivals) if not _is_row_number(values[name])), best)
        raise ValueError(
            f"The map's fields {quoted(best, *rivals)} each name locations, but on different "
            f"shapes. Choose one, as with --geojson-field {quoted(choice)}, or remove the others "
            "from the map."
        )
    named = zip(values[best], joins[best], strict=True)
    strays = dict.fromkeys(str(name) for name, at in named if at is None and name is not None)
    return MapJoin(best, joins[best], _shared_names(joins[best], locations), list(strays))


def _field_values(names: list[tuple[Any, dict[str, Any]]]) -> dict[str, list[Any]]:
    """Each field's value on each feature. A property named "id" is "properties.id" beside an id."""
    ids = [identifier for identifier, _ in names]
    values = {"id": ids} if any(identifier is not None for identifier in ids) else {}
    for key in dict.fromkeys(key for _, properties in names for key in properties):
        name = f"properties.{key}" if key in values else str(key)
        values[name] = [properties.get(key) for _, properties in names]
    return values


def _locations_named(values: list[Any], locations: Sequence[str]) -> list[int | None]:
    found = label_positions([str(value) for value in values], locations).tolist()
    return [
        None if value is None or at < 0 else at for value, at in zip(values, found, strict=True)
    ]


def _is_row_number(values: list[Any]) -> bool:
    texts = [str(value) for value in values]
    return any(texts == [str(start + row) for row in range(len(texts))] for start in (0, 1))


def _differ(join: list[int | None], best: list[int | None]) -> bool:
    """Whether a join puts a location on a shape that the best one does not."""
    return any(own is not None and own != other for own, other in zip(join, best, strict=True))


def _shared_names(join: list[int | None], locations: Sequence[str]) -> str | None:
    shared = [locations[at] for at, n in Counter(join).items() if at is not None and n > 1]
    if not shared:
        return None
    return (
        f"Several features of the map have the same name, for {counted(len(shared), 'location')}: "
        f"{quoted(*shared)}. All were coloured alike; if they are different places, use a code."
    )
