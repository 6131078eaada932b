"""Bytes to text, and lists to prose: what every reader shares."""

import codecs
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from envs.errors import InputError

MAX_FILE_BYTES = 50_000_000
BYTE_ORDER_MARKS = (  # UTF-32's begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CYRILLIC_EXTRAS = "ЁёІіЇїЄєҐґЎў№«»".encode("cp1251")  # they lie below its other letters
FOREIGN_WORD = re.compile(rb"[\x80-\xff]{4,}|(?<![A-Za-z])[\x80-\xff]{2,3}(?![A-Za-z])")


def read_bytes(path: Path) -> bytes:
    """Return a file's content, if it is there and within the size limit."""
    try:
        if not path.is_file():
            found = "this is not a file" if path.exists() else "no such file"
            raise InputError(f"{path}: {found}. Check the path.")
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(content) > MAX_FILE_BYTES:
        raise too_large(path, f"{MAX_FILE_BYTES // 10**6} MB")
    return content


def too_large(place: Path | str, limit: str) -> InputError:
    """Return the error for input beyond a limit."""
    return InputError(f"{place}: larger than the limit of {limit}. Save only the part you need.")


def read_text(path: Path) -> tuple[str, list[str]]:
    """Return a file's text with plain line ends, and a note if its encoding was a guess."""
    content, notes = read_bytes(path), []
    encoding = _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if not encoding and (content.startswith(codecs.BOM_UTF8) or _mostly_utf8(content)):
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, line {line}: a character here is not UTF-8, unlike the rest. Retype it."
            ) from None
        name, codec = _code_page(content)
        text = "" if encoding else content.decode(codec, errors="replace")
        if not text or "\ufffd" in text:
            raise InputError(f"{path}: its text encoding is unknown. Save it as UTF-8.") from None
        notes.append(
            f"{path.name} is not UTF-8 and was read as {name}. "
            "If names look wrong, save it as UTF-8."
        )
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as UTF-8 text.")
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\u2212", "-")
    return unicodedata.normalize("NFC", re.sub(r"\r+\n?", "\n", text)), notes


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:200]
    for high_bytes, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if high_bytes.count(0) > len(head) / 4:
            return encoding
    return None


def _code_page(content: bytes) -> tuple[str, str]:
    """Guess a legacy encoding's name and codec. Western accents stand among ASCII letters."""
    high = content.translate(None, bytes(range(128)))
    if 2 * sum(map(len, FOREIGN_WORD.findall(content))) > len(high):
        if min(high) >= 0xC0:  # its letters
            return "Windows-1251", "cp1251"
        if _decodes(content, "gb2312"):  # GBK's common part; the whole would take most anything
            return "GBK", "gbk"
        if min(high) < 0xA0 and _decodes(content, "cp932"):
            return "Shift JIS", "cp932"
        if min(high.translate(None, CYRILLIC_EXTRAS), default=0) >= 0xC0:
            return "Windows-1251", "cp1251"
    return "Windows-1252", "cp1252"


def _decodes(content: bytes, codec: str) -> bool:
    return "\ufffd" not in content.decode(codec, errors="replace")


def _mostly_utf8(content: bytes) -> bool:
    text = content.decode(errors="replace")
    faults = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", errors="ignore")) > 2 * faults


def natural_order(name: str) -> tuple[list[int | str], str]:
    """A sorting key that puts bus 9 before bus 10."""
    parts = re.split(r"([0-9]{1,18})", name)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def loosely(name: str) -> str:
    """Undo what typing and spreadsheets do to a name: Bus A, bus a; 007, 7, 7.0, 7E+00."""
    if re.fullmatch(r"[0-9](?:\.[0-9]+)?[eE]\+0[0-9]", name) and float(name).is_integer():
        return str(int(float(name)))
    number = re.fullmatch(r"0*([0-9]+)(?:[.,]0+)?", name)
    return number[1] if number else " ".join(unicodedata.normalize("NFC", name).casefold().split())


def speller(names: Iterable[str]) -> Callable[[str], str]:
    """Return a function that spells a name as `names` do, if just one of them is loosely it."""
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault(loosely(name), []).append(name)

    def spell(name: str) -> str:
        matches = spellings.get(loosely(name), [])
        return matches[0] if len(matches) == 1 else name

    return spell


def listing(names: Sequence[str], most: int = 8) -> str:
    """Return the first few names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def quoted(cell: object) -> str:
    """Return a value for a message, cut short if it is long."""
    text = " ".join(str(cell).split())
    return f'"{text}"' if len(text) <= 60 else f'"{text[:59]}…"'
