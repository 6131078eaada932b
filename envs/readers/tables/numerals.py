"""Numbers as people write them: decimal commas, and marks between thousands."""

import math
import re
from collections.abc import Iterable

_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
PLAIN = re.compile(rf"[+-]?(?:[0-9]++[.,]?[0-9]*|[.,][0-9]+){_EXPONENT}")
GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([., '’])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")
AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1,234: about one, or a thousand?


def parse_number(text: str) -> float | None:
    """Return a finite number, or None. A single point or comma is the decimal mark."""
    if not PLAIN.fullmatch(text):
        grouped = GROUPED.fullmatch(text)
        if not grouped:
            return None
        text = text.replace(grouped[1], "")
    value = float(text.replace(",", "."))
    return value if math.isfinite(value) else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the marks that some cell uses as a decimal mark beyond doubt."""
    certain = (cell for cell in cells if PLAIN.fullmatch(cell) and not AMBIGUOUS.fullmatch(cell))
    return {mark for cell in certain for mark in ".," if mark in cell}
