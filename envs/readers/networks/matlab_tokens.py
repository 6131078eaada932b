"""MATLAB text as tokens, without its comments."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_NUMBER = r"(?:[0-9]++(?:\.(?![*/^]|\.\.)[0-9]*+)?+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?+"
# A line of three or more plain numbers is one token: that is nearly all of a large case.
_TOKEN = re.compile(
    rf"""
      (?P<row>^[ \t]*+-?{_NUMBER}(?:[ \t]++-?{_NUMBER}){{2,}}+(?=[ \t]*[;\n%]))
    | (?P<open_comment>^[ \t]*+[%\#]\{{[ \t]*+$)
    | (?P<close_comment>^[ \t]*+[%\#]\}}[ \t]*+$)
    | (?P<space>[^\S\n]++|[%\#].*+|\.\.\..*+\n?)
    | (?P<number>{_NUMBER})
    | (?P<name>[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+)
    | (?P<transpose>(?<=[\w)\]}}'.])\.?')
    | (?P<text>'(?:[^'\n]|'')*+'|"[^"\n]*+")
    | (?P<symbol>\.[*/^]|.|\n)
    """,
    re.VERBOSE | re.MULTILINE,
)


class Token(NamedTuple):
    """A word or a symbol. Spaces matter in a matrix: `[1 -2]` has two cells, `[1 - 2]` one."""

    kind: str  # row, number, name, transpose, text, symbol, or end at the end of the file
    text: str
    line: int
    after_space: bool


def tokenize(source: str) -> Iterator[Token]:
    """Yield the tokens, and then the end of the file for ever."""
    line, after_space, open_comments = 1, False, 0
    for match in _TOKEN.finditer(source + "\n"):
        kind, text = str(match.lastgroup), match[0]
        if kind == "open_comment":
            open_comments += 1
        elif kind == "close_comment":
            open_comments = max(open_comments - 1, 0)
        elif kind != "space" and not open_comments:
            yield Token(kind, text, line, after_space)
        after_space = kind == "space"
        line += text.endswith("\n")
    while True:
        yield Token("end", "", line - 1, False)
