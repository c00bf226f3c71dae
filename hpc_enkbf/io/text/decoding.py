"""From bytes to text, however the file was saved."""

import codecs
import re

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def decode(raw: bytes, errors: str = "strict") -> str:
    """Decode by the byte-order mark, or else as UTF-8, and make every line end in a newline."""
    encoding = next((name for marks, name in _MARKS if raw.startswith(marks)), "utf-8-sig")
    return re.sub(r"\r\n?", "\n", raw.decode(encoding, errors))
