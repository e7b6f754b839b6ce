"""Messages from the library, with its arguments called by the running command's flags."""

import re

import click

# What a message quotes from the user's own file stays as it is.
_QUOTED = r'"[^"]*"'


def with_flag_names(text: str) -> str:
    """Write `min_cases` as --min-cases, and `threshold='hard'` as --threshold hard.

    A name that is also an ordinary word, such as `season`, is taken for the argument only in
    backticks, before "=" or "must", or after "pass" or "set".
    """
    context = click.get_current_context(silent=True)
    options = [p for p in context.command.params if isinstance(p, click.Option)] if context else []
    flags = {str(option.name): max(option.opts, key=len) for option in options}
    if "baseline_end" in flags:
        flags.setdefault("baseline", flags["baseline_end"])

    def renamed(found: re.Match[str]) -> str:
        name, value = found["name"], found["value"]
        if name not in flags or not _is_argument(found):
            return found[0]
        if value is None or value == "True":
            return flags[name]
        typed = value.strip("'").replace("None", "none")
        return f"{flags[name]} {typed}".rstrip()

    word = r"(?<![\w./\\-])`?(?P<name>[a-z][a-z\d_]*)(?:=(?P<value>'[^']*'|[\w.-]*\w|))?`?"
    named = re.sub(rf"{_QUOTED}|{word}(?![\w/\\-]|\.\w)", renamed, text)
    return re.sub(r"(?<=, )None\b", "'none'", named) if named.startswith("--") else named


def _is_argument(found: re.Match[str]) -> bool:
    before, after = found.string[: found.start()], found.string[found.end() :]
    return bool(
        not found["name"].isalpha()
        or found[0] != found["name"]
        or re.search(r"\b([Pp]ass|[Ss]et) $", before)
        or (re.search(r"(^|[,;:.] )$", before) and re.match(r" (must|needs|applies)\b", after))
    )
