"""Runs a script one statement at a time, and hands the engine only what is allowed.

The engine never sees the user's text or paths. Each statement is written anew, with its class and
the full names of its properties, so that no abbreviation or position can mean something else to it.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from dss import DSSException

from envs.errors import InputError
from envs.readers.opendss import allowed
from envs.readers.opendss.files import locate, read_script
from envs.readers.opendss.syntax import Word, expand, statements, words
from envs.readers.text import quoted, read_bytes, too_large

MAX_BYTES = 200_000_000  # of all files together, counted each time that one is read
MAX_DEPTH = 30
USER_MODELS = {"generator": "6", "pvsystem": "3", "storage": "3"}  # each needs a library
RATINGS = ("normamps", "normhkva")
# Properties by which an element takes over another's rating, and that other's class.
RATED_BY = {
    "linecode": "linecode",
    "geometry": "linegeometry",
    "xfmrcode": "xfmrcode",
    **dict.fromkeys(("wire", "wires"), "wiredata"),
    **dict.fromkeys(("cncable", "cncables"), "cndata"),
    **dict.fromkeys(("tscable", "tscables"), "tsdata"),
}
NOT_RUN = "Not run, as they only report or go beyond a snapshot"
NOT_SET = "Properties that are not set, as they write files, load libraries or serve dynamics"
LEFT_OUT = "Left out, as their class is not modelled"
REDEFINED = "Defined twice, so the second definition edits the first"
USER_MODEL = "Taken at their kW and kvar, as their own model is not loaded"


class PlacedError(InputError):
    """An error that names its file and line already."""


class Script:
    """The engine, and what the script has said that the engine does not keep."""

    def __init__(self, engine: Any, announce: Callable[[str], object]) -> None:
        """`announce` gets each statement's file and line before it runs."""
        self.files: set[Path] = set()
        self.remarks: dict[str, dict[str, None]] = {}  # and what each holds for, in order
        self.notes: list[str] = []
        self._engine, self._announce = engine, announce
        self._folder, self._open, self._bytes = Path(), list[Path](), 0
        self._variables: dict[str, Word] = {}
        executive = engine.Executive
        self._commands = [executive.Command(n + 1).lower() for n in range(executive.NumCommands())]
        self._options = [executive.Option(n + 1).lower() for n in range(executive.NumOptions())]
        self._classes = [name.lower() for name in engine.Basic.Classes()]
        self._properties: dict[str, list[str]] = {}
        engine("new circuit.probe")
        for kind in allowed.CLASSES:
            with suppress(DSSException):  # a control complains that it has nothing to control
                engine(f"new {kind}.probe")
            self._properties[kind] = [name.lower() for name in engine.Element.AllPropertyNames()]
        self._clear()

    def _clear(self) -> None:
        self._engine("clear")
        self.rated: set[str] = set()  # the objects whose rating the script states
        self.remarks = {NOT_RUN: self.remarks[NOT_RUN]} if NOT_RUN in self.remarks else {}
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.states_bases = False
        self._active = Word("", "")

    def _remark(self, remark: str, name: str) -> None:
        self.remarks.setdefault(remark, {})[name] = None

    def run(self, path: Path, stay: bool = False) -> None:
        """Run a file. With `stay`, as after Compile, later paths start from its folder."""
        if path in self._open or len(self._open) >= MAX_DEPTH:
            raise InputError(f"{path.name} includes itself, or includes nest too deeply.")
        text, before = read_script(self._counted(path)), self._folder
        self._open.append(path)
        self._folder = path.parent
        for number, statement in statements(text):
            place = f"{path}, line {number}"
            self._announce(place)
            try:
                self._execute([self._substituted(word) for word in statement], statement)
            except PlacedError:
                raise
            except InputError as error:
                raise PlacedError(f"{place}: {error}") from None
            except DSSException as error:
                raise PlacedError(f"{place}: {engine_message(error)}") from None
        self._open.pop()
        self._folder = self._folder if stay else before

    def _execute(self, statement: list[Word], as_typed: list[Word]) -> None:
        head, *rest = statement
        if head.name:  # such as Line.L1.Length=2, or a property of the active element
            target, _, name = head.name.rpartition(".")
            element = Word("", target, '"') if target else self._active
            return self._edit("edit", element, [head._replace(name=name), *rest])
        command = expand(head.value.lower(), self._commands)
        if command is None:
            raise self._unknown("command", head.value, "{}")
        if command in allowed.REFUSED_COMMANDS:
            raise InputError(
                f"{head.value} changes the circuit, and is not run here. Run the script in "
                "OpenDSS, then `Save Circuit`, and give the Master.dss that it writes."
            )
        if command in ("new", "edit", "batchedit"):
            self._edit(command, _first(command, rest), rest[1:])
        elif command in ("more", "m", "~"):
            self._edit("edit", self._active, rest)
        elif command in ("redirect", "compile"):
            self.run(self._file(_first(command, rest).value), stay=command == "compile")
        elif command in ("set", "solve"):
            self._set(rest)
            if command == "solve":
                with suppress(DSSException):  # what lasts will show in the base case's own solve
                    self._engine("solve")
        elif command in ("clear", "clearall"):
            self._clear()
        elif command == "cd":
            self._change_folder(_first(command, rest).value)
        elif command == "var":
            names = (word.name for word in as_typed[1:])
            self._variables |= dict(zip(names, rest, strict=True))
        elif command in ("buscoords", "latlongcoords"):
            self._read_coordinates(_first(command, rest).value, command == "latlongcoords")
        elif command == "setbusxy":
            self._locate_bus(rest, swapped=False)
        elif command in allowed.ELEMENT_COMMANDS:
            self._active = _first(command, rest)._replace(name="")
            if self._kind(self._active) in allowed.CLASSES - allowed.PROTECTION:
                self._send(command, rest)
        elif command in allowed.PLAIN_COMMANDS:
            self.states_bases |= command == "setkvbase"
            self._send(command, rest)
        else:
            self._remark(NOT_RUN, command.capitalize())

    def _send(self, command: str, arguments: list[Word]) -> None:
        self._engine.Text.Command(" ".join([command, *map(str, arguments)]))

    def _unknown(self, what: str, word: str, statement: str) -> InputError:
        """Have the engine reject a word that it does not know, for its own message."""
        if statement and re.fullmatch(r"[A-Za-z0-9_%]+", word):
            self._engine.Text.Command(statement.replace("{}", word))
        return InputError(f"OpenDSS knows no {what} {quoted(word)}.")

    def _substituted(self, word: Word) -> Word:
        if "@" not in word.value:
            return word
        if whole := self._variables.get(word.value.lower()):
            return whole._replace(name=word.name)

        def value(match: re.Match[str]) -> str:
            return self._variables.get(match[0].lower(), Word("", match[0])).value

        changed = word._replace(value=re.sub(r"@\w+", value, word.value))
        if words(str(changed)) != [changed]:
            raise InputError(f"the variables in {word.value[:40]} do not make one value.")
        return changed

    def _kind(self, element: Word) -> str:
        kind, dot, _ = element.value.lower().partition(".")
        if not dot:
            raise InputError(
                f"name the element with its class, as in Line.L1, not {quoted(element.value)}."
            )
        if kind not in (*self._classes, "circuit"):
            raise self._unknown("class", kind, "new {}.unknown")
        return kind

    def _edit(self, command: str, element: Word, given: list[Word]) -> None:
        self._active = element = element._replace(name="")
        kind, name = self._kind(element), element.value.lower()
        if kind == "circuit":
            kind, self._active = "vsource", Word("", "vsource.source")
        if kind not in allowed.CLASSES:
            if kind != "monitor":
                self._remark(LEFT_OUT, name)
            return
        names, kept, place = self._properties[kind], [], -1
        for word in given:
            full = expand(word.name, names) if word.name else "".join(names[place + 1 : place + 2])
            if not full:
                self._send(command, [element])
                sent = f"edit {self._active} {{}}=0" if word.name else ""
                raise self._unknown(f"property of {element.value}", word.name or word.value, sent)
            place = names.index(full)
            acts = full == "action" and (kind, word.value[0].lower()) in allowed.ACTIONS
            if full in allowed.PROPERTIES or acts:
                kept.append(self._adapted(kind, name, self._with_copies(word._replace(name=full))))
            else:
                self._remark(NOT_SET, f"{kind.capitalize()}.{full}")
        if kind in allowed.PROTECTION:  # it still sets its switch, but never trips
            kept.append(Word("enabled", "no"))
        try:
            self._send(command, [element, *kept])
        except DSSException as error:
            if "Duplicate new element" not in str(error):
                raise
            self._remark(REDEFINED, name)
            self._send("edit", [element, *kept])
        for each in self._matching(kind, name) if command == "batchedit" else [name]:
            self._track_rating(kind, each, kept)

    def _adapted(self, kind: str, name: str, word: Word) -> Word:
        """Replace a value that the engine cannot take here."""
        if (kind, word.name) == ("fuse", "action"):  # which corrupts the engine's memory
            state = "close" if word.value.lower().startswith("c") else "open"
            return Word("state", " ".join([state] * 3), "[")
        if word.name == "model" and word.value == USER_MODELS.get(kind):
            self._remark(USER_MODEL, name)
            return Word("model", "1")
        return word

    def _matching(self, kind: str, pattern: str) -> list[str]:
        self._engine.Basic.SetActiveClass(kind)
        pattern, names = pattern.partition(".")[2], self._engine.ActiveClass.AllNames()
        with suppress(re.error):
            return [f"{kind}.{name}" for name in names if re.search(pattern, name)]
        return []

    def _track_rating(self, kind: str, name: str, given: list[Word]) -> None:
        """The engine gives everything a rating, so note which ones the script states."""
        for word in given:
            other = kind if word.name == "like" else RATED_BY.get(word.name)
            if word.name in RATINGS:
                self.rated.add(name)
            elif other and (first := words(word.value)[:1]):
                if f"{other}.{first[0].value.lower()}" in self.rated:
                    self.rated.add(name)
                elif other in ("linecode", "linegeometry", "xfmrcode"):
                    self.rated.discard(name)

    def _set(self, given: list[Word]) -> None:
        for word in given:
            option = expand(word.name, self._options)
            if option is None:
                raise self._unknown("option", word.name, "set {}=0")
            if option in allowed.OPTIONS:
                self.states_bases |= option == "voltagebases"
                self._send("set", [word._replace(name=option)])
            elif option == "datapath":
                self._change_folder(word.value)
            elif option in ("object", "element"):
                self._active = word._replace(name="")
            elif option != "mode" or not word.value.lower().startswith("s"):
                self._remark(NOT_RUN, f"Set {option}")

    def _change_folder(self, name: str) -> None:
        """A folder of another machine is taken to be the script's own."""
        found = locate(name, self._folder)
        self._folder = found if found and found.is_dir() else self._open[-1].parent

    def _file(self, name: str) -> Path:
        for found in (locate(name, self._folder), locate(f"{name}.dss", self._folder)):
            if found and found.is_file():
                return found
        raise InputError(f"there is no file {name[:200]} in {self._folder}. Check the path.")

    def _counted(self, path: Path) -> Path:
        self.files.add(path)
        self._bytes += path.stat().st_size
        if self._bytes > MAX_BYTES:
            raise too_large("the circuit's files together are", f"{MAX_BYTES // 10**6} MB")
        return path

    def _with_copies(self, word: Word) -> Word:
        """Point a property that names a file of numbers at a copy in the working folder."""
        if word.name in allowed.FILE_PROPERTIES:
            return word._replace(value=self._copy(word.value, "csv" not in word.name))
        inner = words(word.value) if "=" in word.value else []
        if inner and inner[0].name:  # such as (file=shape.csv column=2)
            copy = Word(inner[0].name, self._copy(inner[0].value, inner[0].name != "file"))
            return word._replace(value=" ".join(map(str, [copy, *inner[1:]])))
        return word

    def _copy(self, name: str, binary: bool) -> str:
        path = self._counted(self._file(name))
        copy = Path(f"numbers_{self._bytes}")
        copy.write_bytes(read_bytes(path) if binary else read_script(path).encode())
        return copy.name

    def _read_coordinates(self, name: str, swapped: bool) -> None:
        try:
            path = self._counted(self._file(name))
        except InputError:
            self.notes.append(f"The bus coordinates in {name[:200]} were not found.")
            return
        for _, row in statements(read_script(path)):
            self._locate_bus(row, swapped)

    def _locate_bus(self, row: list[Word], swapped: bool) -> None:
        with suppress(ValueError):  # a title
            bus, x, y = (word.value for word in row[:3])
            self.coordinates[bus.lower()] = (
                (float(y), float(x)) if swapped else (float(x), float(y))
            )


def _first(command: str, arguments: list[Word]) -> Word:
    if not arguments:
        raise InputError(f"{command.capitalize()} needs a name after it.")
    return arguments[0]


def engine_message(error: Exception) -> str:
    """Return the engine's own words, on one line."""
    return f"OpenDSS says: {' '.join(str(error.args[-1]).split())[:400]}"
