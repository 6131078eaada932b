"""An interpreter for the little MATLAB that case files use. It can only do arithmetic."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from envs.arrays import Array, Indices
from envs.errors import InputError
from envs.readers.networks.circuit import MAX_ROWS
from envs.readers.networks.matlab_tokens import Token, tokenize
from envs.readers.text import quoted, too_large

MAX_DEPTH = 50
MAX_COLUMNS = 100  # of a matrix that ones or zeros makes
FUNCTIONS: Mapping[str, Callable[[Array], Array]] = {
    "sqrt": np.sqrt, "abs": np.abs, "exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos,
    "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
FILLS = {"ones": 1.0, "zeros": 0.0}
CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
OPERATORS: Mapping[str, np.ufunc] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
}  # fmt: skip
STATEMENT_ENDS = (";", ",", "\n", "")
NOT_UNDERSTOOD = "this statement is not understood"


class Script:
    """Runs assignments of numbers, matrices and parts of matrices.

    Any other assignment is passed over unless something needed depends on it. Any other statement
    is refused.

    Attributes:
        variables: Every numeric variable, such as `mpc.bus`, as a matrix.
        row_lines: For a matrix that was written out, the line of each row.
        texts: The variables that hold text, each with its pieces.
        unread: The variables that were passed over, each with the reason.
    """

    def __init__(
        self,
        path: Path,
        source: str,
        index_functions: Mapping[str, Mapping[str, int]],
        needed: Collection[str] = (),
    ) -> None:
        """Prepare to run.

        Args:
            index_functions: What `[A, B] = idx_bus` and its like return, in order.
            needed: The variables or fields that the caller reads, such as `bus`.
        """
        self.variables: dict[str, Array] = {}
        self.row_lines: dict[str, list[int]] = {}
        self.texts: dict[str, list[str]] = {}
        self.unread: dict[str, InputError] = {}
        self._needed = {*needed, "mpc"}
        self._path, self._source, self._index_functions = path, source, index_functions
        self._tokens = tokenize(source)
        self._token, self._following = next(self._tokens), next(self._tokens)
        self._previous = self._token
        self._depth = self._open_brackets = 0
        self._last_row_lines: list[int] = []

    def run(self) -> None:
        """Run to the end of the file, or to its `return`."""
        with np.errstate(all="ignore"):  # the reader refuses a NaN that it needs, by its row
            while self._token.kind != "end" and self._token.text != "return":
                if self._token.text not in STATEMENT_ENDS:
                    self._statement()
                self._expect(*STATEMENT_ENDS)

    def _error(self, reason: str = NOT_UNDERSTOOD, line: int | None = None) -> InputError:
        line = line or self._token.line
        text = quoted(self._source.split("\n")[line - 1])
        return InputError(
            f"{self._path}, line {line}: {reason}: {text}. Correct it, or let MATPOWER's savecase "
            "write the case as plain numbers."
        )

    def _take(self) -> Token:
        token, self._token, self._following = self._token, self._following, next(self._tokens)
        self._previous = token
        if token.kind == "symbol":
            self._open_brackets += (token.text in "([{") - (token.text in ")]}")
        return token

    def _expect(self, *texts: str) -> None:
        if self._token.text not in texts:
            raise self._error()
        self._take()

    def _statement(self) -> None:
        first = self._take()
        if first.text == "function":
            while self._token.text not in ("\n", ";", ""):
                if self._following.text == "=":
                    self._needed.add(self._token.text)  # the function's result
                self._take()
        elif first.text == "define_constants":
            for outputs in self._index_functions.values():
                self._define(list(outputs), outputs)
        elif first.text == "[":
            self._column_names()
        elif first.kind == "name" and self._token.text in ("=", "(", "{"):
            self._assign_or_pass_over(first.text)
        elif first.text not in ("end", "endfunction"):
            raise self._error(line=first.line)

    def _column_names(self) -> None:
        names = []
        while self._token.kind == "name" or self._token.text in (",", "~"):
            names.append(self._take().text)
        names = [name for name in names if name != ","]
        self._expect("]")
        self._expect("=")
        outputs = self._index_functions.get(self._token.text)
        if outputs is None or len(names) > len(outputs):
            raise self._error()
        self._take()
        self._define(names, outputs)

    def _define(self, names: Sequence[str], outputs: Mapping[str, int]) -> None:
        for name, value in zip(names, outputs.values(), strict=False):
            self.variables[name] = np.full((1, 1), float(value))

    def _assign_or_pass_over(self, name: str) -> None:
        may_be_call = self._token.text != "=" and "." not in name and name not in self.variables
        try:
            self._assign(name)
            if self._token.text not in STATEMENT_ENDS:
                raise self._error()
        except InputError as error:
            if may_be_call and name not in self.unread:
                raise
            if name.split(".")[-1] in self._needed or not self._skip_statement():
                raise
            self.variables.pop(name, None)
            self.unread[name] = error

    def _skip_statement(self) -> bool:
        """Go to the statement's end, and say whether it has a clear one."""
        self._depth = 0
        while self._open_brackets or self._token.text not in STATEMENT_ENDS:
            ended = not self._open_brackets and self._previous.text in STATEMENT_ENDS
            if ended or self._token.kind == "end" or self._open_brackets < 0:
                return False
            self._take()
        return True

    def _assign(self, name: str) -> None:
        if self._token.text != "=":
            if name not in self.variables or self._token.text == "{":
                raise self.unread.get(name) or self._error()
            target = self.variables[name].copy()
            cells = self._subscripts(target)
            self._expect("=")
            value = self._sum(False)
            if value.shape[::-1] == target[cells].shape and 1 in value.shape:
                value = value.T  # a row may fill a column
            if value.shape not in ((1, 1), target[cells].shape):
                raise self._error("the two sides differ in size")
            target[cells] = value
            self.variables[name] = target
            return
        self._take()
        if self._token.kind == "text" or self._token.text == "{":
            self.texts[name] = self._texts()
            self.variables.pop(name, None)
            return
        line, self._last_row_lines = self._token.line, []
        value = self.variables[name] = self._sum(False)
        written_out = len(self._last_row_lines) == len(value)
        self.row_lines[name] = self._last_row_lines if written_out else [line] * len(value)

    def _texts(self) -> list[str]:
        tokens = [self._take()]
        while self._open_brackets > 0 or self._token.kind == "transpose":
            if self._token.kind == "end":
                raise self._error("this brace is never closed", tokens[0].line)
            tokens.append(self._take())
        return [token.text[1:-1] for token in tokens if token.kind == "text"]

    def _sum(self, in_matrix: bool) -> Array:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise self._error(f"brackets nest deeper than the limit of {MAX_DEPTH}")
        value = self._product(in_matrix)
        while self._token.text in ("+", "-"):
            if in_matrix and self._token.after_space and not self._following.after_space:
                break
            value = self._apply(self._take().text, value, self._product(in_matrix))
        self._depth -= 1
        return value

    def _product(self, in_matrix: bool) -> Array:
        value = self._power(in_matrix)
        while self._token.text in ("*", "/", ".*", "./"):
            value = self._apply(self._take().text, value, self._power(in_matrix))
        return value

    def _power(self, in_matrix: bool) -> Array:
        """In MATLAB, -2^2 is -4 and 2^3^2 is 64."""
        sign, value = self._sign(), self._operand(in_matrix)
        while self._token.text in ("^", ".^") or self._token.kind == "transpose":
            symbol = self._take()
            if symbol.kind == "transpose":
                value, self._last_row_lines = value.T, []
            else:
                value = self._apply(symbol.text, value, self._sign() * self._operand(in_matrix))
        return sign * value

    def _sign(self) -> float:
        sign = 1.0
        while self._token.text in ("+", "-"):
            sign *= -1 if self._take().text == "-" else 1
        return sign

    def _apply(self, symbol: str, left: Array, right: Array) -> Array:
        one_left, one_right = left.size == 1, right.size == 1
        cell_by_cell = {"*": one_left or one_right, "/": one_right, "^": one_left and one_right}
        if not cell_by_cell.get(symbol, one_left or one_right or left.shape == right.shape):
            raise self._error(f"{symbol} between these matrices is not understood")
        return np.asarray(OPERATORS[symbol[-1]](left, right))

    def _operand(self, in_matrix: bool) -> Array:
        token = self._take()
        if token.kind == "number":
            return np.full((1, 1), float(token.text))
        if token.text == "[":
            return self._matrix(token.line)
        if token.text == "(":
            return self._bracketed()
        has_brackets = self._token.text == "(" and not (in_matrix and self._token.after_space)
        if token.text in self.variables:
            value = self.variables[token.text]
            return value[self._subscripts(value)] if has_brackets else value
        if token.text in self.unread:
            raise self.unread[token.text]
        if token.text in FILLS and has_brackets:
            return np.full(self._shape(), FILLS[token.text])
        if token.text in FUNCTIONS and has_brackets:
            self._take()
            return FUNCTIONS[token.text](self._bracketed())
        if token.text in CONSTANTS:
            return np.full((1, 1), CONSTANTS[token.text])
        if token.kind == "name":
            raise self._error(f"{quoted(token.text)} is not a number or a known name", token.line)
        raise self._error(line=token.line)

    def _shape(self) -> tuple[int, int]:
        self._take()
        rows = self._sum(False)
        self._expect(",")
        sizes = np.concatenate([rows.ravel(), self._bracketed().ravel()])
        whole = len(sizes) == 2 and np.isin(sizes, np.arange(MAX_ROWS + 1)).all()
        if not whole or sizes.min() > MAX_COLUMNS:
            raise self._error(f"a size is not whole, or beyond {MAX_ROWS:,} by {MAX_COLUMNS}")
        return int(sizes[0]), int(sizes[1])

    def _bracketed(self) -> Array:
        value = self._sum(False)
        self._expect(")")
        return value

    def _matrix(self, first_line: int) -> Array:
        rows: list[list[float]] = [[]]
        lines: list[int] = []
        while self._token.text != "]":
            token = self._token
            if token.kind == "end" or self._following.text == "=":
                raise self._error("this bracket is never closed", first_line)
            if token.text in STATEMENT_ENDS:
                if self._take().text != "," and rows[-1]:
                    rows.append([])
                continue
            if not rows[-1]:
                lines.append(token.line)
            if len(lines) > MAX_ROWS:
                raise too_large(f"{self._path}, line {first_line}", f"{MAX_ROWS:,} rows")
            if token.kind == "row":
                rows[-1] += map(float, self._take().text.split())
            else:
                rows[-1].append(self._cell())
        self._take()
        rows = rows[: len(lines)]
        for row, line in zip(rows, lines, strict=True):
            if len(row) != len(rows[0]):
                reason = f"{len(row)} cells, where line {lines[0]} has {len(rows[0])}"
                raise self._error(reason, line)
        self._last_row_lines = lines
        return np.array(rows) if rows else np.zeros((0, 0))

    def _cell(self) -> float:
        value = self._sum(True)
        ends = self._token.after_space or self._token.text in (*STATEMENT_ENDS, "]")
        if value.size != 1 or not ends:
            raise self._error("a cell is not one number")
        return float(value.item())

    def _subscripts(self, matrix: Array) -> Any:
        self._take()
        rows = self._subscript(matrix.shape[0])
        self._expect(",")
        columns = self._subscript(matrix.shape[1])
        self._expect(")")
        return np.ix_(rows, columns)

    def _subscript(self, size: int) -> Indices:
        if self._token.text == ":":
            self._take()
            return np.arange(size)
        first = self._positions(size)
        if self._token.text != ":":
            return first
        self._take()
        last = self._positions(size)
        if first.size != 1 or last.size != 1:
            raise self._error()
        return np.arange(first[0], last[0] + 1)

    def _positions(self, size: int) -> Indices:
        if self._token.text == "end":
            self._take()
            values = np.array([float(size)])
        else:
            values = self._sum(False).ravel()
        if len(values) > size or not np.isin(values, np.arange(1, size + 1)).all():
            raise self._error(f"an index lies outside 1 to {size}")
        return values.astype(np.int64) - 1
