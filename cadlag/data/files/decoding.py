"""The bytes of a text file as text."""

import codecs
import contextlib
import re

from cadlag.errors import DataError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = {
    "cp1252": "Western European",
    "cp1250": "Central European",
    "cp1251": "Cyrillic",
    "cp1253": "Greek",
    "cp1254": "Turkish",
    "cp932": "Japanese",
    "gbk": "Chinese",
    "cp949": "Korean",
    "mac_roman": "old Macintosh",
}
#: A word with a byte that is not UTF-8, as ``surrogateescape`` leaves it.
_STRAY_WORD = re.compile("[A-Za-z]{0,20}[\udc80-\udcff][A-Za-z\udc80-\udcff]*")
#: What Western European text does not look like, once it is decoded as such: a byte with no character, a letter that
#: hardly occurs, three accented characters together, or a symbol inside a word.
_SYMBOLS = "¢-©«¬¯±³¶¸¹»-¾×÷ƒ†‡ˆ‰‹›˜"
_FOREIGN = re.compile(
    f"[\ufffdðþýÐÞÝ]|[À-ÿŒœŠšŽžŸ{_SYMBOLS}]{{3}}|[A-Za-zÀ-ÿ][{_SYMBOLS}‚„][A-Za-zÀ-ÿ]|[£¥³¹¯][a-z]{{2}}"
)


def decoded(data: bytes, encoding: str | None, name: str) -> str:
    """By the encoding given, or a byte-order mark, or as UTF-8. Other bytes are cp1252, if they read well as that."""
    encoding = encoding or next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), _unmarked(data))
    if encoding is None:
        text = data.decode("utf-8", "surrogateescape")
        if re.search("[\udc80-\udcff]", text):
            text = _STRAY_WORD.sub(lambda word: _western(word, name), text)
    else:
        try:
            text = data.decode(encoding)
        except LookupError:
            raise ValueError(
                f"{encoding!r} is not an encoding. Common ones are 'utf-8' and {list(_CODE_PAGES)}."
            ) from None
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise DataError(f"Line {line} of {name} is not {encoding} text. Give the right encoding=.") from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked(data: bytes) -> str | None:
    """UTF-16 with no byte-order mark, in which every other byte of digits and separators is 0."""
    even, odd = (data[k:2000:2].count(0) for k in (0, 1))
    return (
        None
        if max(even, odd) <= max(len(data[:2000]) / 5, 5 * min(even, odd))
        else f"utf-16-{'be' if even > odd else 'le'}"
    )


def _western(match: re.Match[str], name: str) -> str:
    raw = match.group().encode("utf-8", "surrogateescape")
    if not _FOREIGN.search(word := raw.decode("cp1252", "replace")):
        return word
    # A character of two bytes may end in one that looks like ASCII or UTF-8, so show the whole cell.
    start = max(match.string.rfind(x, 0, match.start()) for x in ',;\t\n\r"') + 1
    cell = re.split('[,;\t\n\r"]', match.string[start : start + 80])[0].encode("utf-8", "surrogateescape")
    readings = []
    for codec, language in _CODE_PAGES.items():
        with contextlib.suppress(UnicodeDecodeError):
            readings.append(f"{cell.decode(codec)!r} in {codec!r} ({language})")
    line = match.string.count("\n", 0, match.start()) + 1
    raise DataError(
        f"{name} is not UTF-8, and its code page is not clear. A cell in line {line} reads {', '.join(readings)}. "
        "Pass the right one as encoding=, or save the file as UTF-8."
    )
