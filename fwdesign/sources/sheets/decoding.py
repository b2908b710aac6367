"""From the bytes of a text file to its characters."""

import codecs
import re

from fwdesign.support.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: UTF-16 with no mark has a zero in at least this share of every other one of its first bytes.
ZERO_SHARE, FIRST_BYTES = 0.7, 200
#: Bytes shown on either side of one that is not UTF-8.
CONTEXT = 12
#: What other encodings look like when they are read as the Western code page.
_NOT_WESTERN = re.compile(
    r"""\ufffd                                  # a byte that it leaves undefined
      | [À-ÿ]{4} | \b[À-ÿ]{3}\b | [^\0-\x7f]{6}  # another alphabet
      | [a-z][\u201aƒ„†‡\u02c6\u2039\u203a¡¢£¤¥¦¨¬¯\u00b8¹ŽŠŒŸ][a-z]  # Mac, DOS or Central European
      | [ÂÃ][\xa0-\xbf]                          # a part that is UTF-8 after all
    """,
    re.VERBOSE,
)
#: Shift JIS begins most characters with a byte that is a Western sign, and may end them in ASCII.
_LEAD = f"[{bytes(range(0x82, 0xA0)).decode('cp1252', 'ignore')}]"
_JAPANESE = re.compile(
    rf"""(?:[\u201aƒ][^\0-?]){{2}}                               # kana
       | (?![\u2018\u201a“„].[\u2018\u2019“”])                   # not a letter in quotes,
         (?![A-Za-z\u2018\u2019“”„…\u2013—•\xa0]{{4}})           # nor mere punctuation,
         {_LEAD}(?:[^\0-\x7f]{_LEAD}[^\0-?]|[@-~]{_LEAD}[^\0-\x7f])  # but two kanji
    """,
    re.VERBOSE,
)
_NAME_IT = "--encoding (in Python, fw.read_table(path, encoding=...))"


def decoded(content: bytes, name: str, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """The text, and a note if its encoding had to be assumed."""
    known = encoding or _evident_encoding(content)
    notes: tuple[str, ...] = ()
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try cp1252, or cp1250.") from None
    except UnicodeDecodeError as error:
        text = content.decode("cp1252", "replace")
        if not known:
            _refuse_binary(text, name)
        nearby = text[max(error.start - CONTEXT, 0) : error.start + CONTEXT]
        if known or _NOT_WESTERN.search(text) or _JAPANESE.search(text):
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{name} is not {error.encoding.upper()} text at line {line}, near {nearby!r}. "
                f"Name its code page, such as cp1252, cp1250, cp1251 or cp932, with {_NAME_IT}."
            ) from None
        notes = (
            f"Read {name} in the Western code page, cp1252. If {nearby!r} looks wrong, "
            "give --encoding.",
        )
    _refuse_binary(text, name)
    return text, notes


def _evident_encoding(content: bytes) -> str | None:
    for mark, codec in _MARKS:
        if content.startswith(mark):
            return codec
    even, odd = content[0:FIRST_BYTES:2], content[1:FIRST_BYTES:2]
    big_endian = even.count(0) > ZERO_SHARE * len(even)
    little_endian = odd.count(0) > ZERO_SHARE * len(odd)
    if big_endian == little_endian:
        return None
    return "utf-16-be" if big_endian else "utf-16-le"


def _refuse_binary(text: str, name: str) -> None:
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{name} is not a Parquet, .npy, .xlsx or text file: it has a zero byte at line {line}."
        ) from None
