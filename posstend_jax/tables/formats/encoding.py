"""Text in any encoding, as UTF-8 with plain line ends."""

import codecs
import re

from posstend_jax.tables.options import Log
from posstend_jax.wording import quoted

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN_WORD = re.compile(rb"[A-Za-z]{0,30}[\x80-\xff][A-Za-z\x80-\xff]*")


def as_utf8(data: bytes, name: str, stated: str | None, log: Log) -> tuple[bytes, str]:
    """The text and the name of its encoding. `stated` decides where the bytes do not."""
    if stated:
        try:
            "".encode(stated)
            codecs.lookup(stated)
        except LookupError:
            raise ValueError(
                f"--encoding {quoted(stated)} is unknown; usual ones are cp1252, cp1250, "
                "cp1251, mac-roman and shift-jis."
            ) from None
    encoding = _evident(data) or stated or _guess(data, name, log)
    if not (encoding == "utf-8" and data.isascii()):
        try:
            data = data.decode(encoding).lstrip("\ufeff").encode()
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            otherwise = "" if _evident(data) else ", or name its encoding with --encoding"
            raise ValueError(
                f"Line {line} of {name} is not valid {encoding}. Save the file as UTF-8{otherwise}."
            ) from None
    data = data.rstrip(b"\x1a\x00")
    if b"\x00" in data:
        line = data.count(b"\n", 0, data.index(b"\x00")) + 1
        raise ValueError(
            f"{name} is damaged, or is not text, an Excel workbook or Parquet: line {line} holds "
            "a zero byte. Save it again as one of those."
        )
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data, encoding


def _evident(data: bytes) -> str | None:
    """The encoding that a byte-order mark, the zero bytes of UTF-16 or valid UTF-8 shows."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 8 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _guess(data: bytes, name: str, log: Log) -> str:
    """The likeliest code page, with a warning that shows what it makes of a word."""
    if b"\x00" in data:
        return "latin-1"
    lines = [line for line in data.splitlines() if not line.isascii()][:2000]
    words = list(dict.fromkeys(_FOREIGN_WORD.findall(b"\n".join(lines))))
    if 2 * sum(_evident(line) == "utf-8" for line in lines) >= len(lines):
        return "utf-8"  # With stray bytes, whose line the caller names.
    letters = b"".join(words)
    # Statistics cannot tell Latin code pages apart from a few accents, so take the commonest.
    latin = len(letters) < 4 or 2 * sum(byte > 127 for byte in letters) <= len(letters)
    if latin and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", letters):
        encoding = "cp1252"
    else:
        from charset_normalizer import from_bytes

        best = from_bytes(b"\n".join(lines)).best()
        encoding = best.encoding if best else "latin-1"
    examples = (word.decode(encoding, "replace") for word in words[:3])
    log.warnings.append(
        f"{name} is not UTF-8, and was read as {encoding}, which gives {quoted(*examples)}. "
        "If that is misspelt, name the encoding with --encoding."
    )
    return encoding
