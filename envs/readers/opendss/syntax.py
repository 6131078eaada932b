"""The words of an OpenDSS script, split as the engine splits them."""

import re
from collections.abc import Iterator
from typing import NamedTuple

CLOSERS = {"(": ")", '"': '"', "'": "'", "[": "]", "{": "}"}
QUOTED = "|".join(f"{re.escape(a)}[^{re.escape(b)}]*{re.escape(b)}?" for a, b in CLOSERS.items())
TOKEN = re.compile(rf"[ \t]*({QUOTED}|(?:[^ \t,=!/]|/(?!/))*)[ \t]*([,=]?)")


class Word(NamedTuple):
    """A value, with the name before its equals sign if it has one."""

    name: str  # in lower case
    value: str
    opener: str = ""  # the quote or bracket around the value

    def __str__(self) -> str:
        value = self.opener + self.value + CLOSERS.get(self.opener, "")
        return f"{self.name}={value}" if self.name else value


def words(line: str) -> list[Word]:
    """Split a line. Like the engine, stop at a comment or at the first empty value."""
    found, name, position = [], None, 0
    while match := TOKEN.match(line, position):
        text, position = match[1], match.end()
        opener = text[0] if text[:1] in CLOSERS else ""
        value = text[1:].removesuffix(CLOSERS[opener]) if opener else text
        if not value:
            break
        if match[2] == "=" and name is None:
            name = value.lower()
        else:
            found.append(Word(name or "", value, opener))
            name = None
    return found


def statements(text: str) -> Iterator[tuple[int, list[Word]]]:
    """Yield each line that is not blank or a comment, with its number."""
    in_comment = False
    for number, raw in enumerate(text.split("\n"), start=1):
        line = re.sub(r"^~(?=\S)", "~ ", raw.replace("\xa0", " ").strip())
        in_comment |= line.startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
        elif found := words(line):
            yield number, found


def expand(word: str, known: list[str]) -> str | None:
    """Return the name that a word is, or else the first that it abbreviates."""
    return word if word in known else next((name for name in known if name.startswith(word)), None)
