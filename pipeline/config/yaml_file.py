"""Reads a YAML file that a user wrote."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from envs.errors import InputError
from envs.readers.text import read_text

MAX_FILE_BYTES = 1_000_000
MAX_DEPTH = 20  # of lists and mappings within each other
MAX_REPEATED = 20_000  # keys and values that aliases stand for, in all


class _Extent(NamedTuple):
    """How large a node is once its aliases are written out."""

    nodes: int
    depth: int


class _Loader(yaml.SafeLoader):
    """Keeps names as typed, such as bus 010, 1.10 or NO, and refuses a key given twice."""

    def __init__(self, text: str, path: Path) -> None:
        super().__init__(text)
        self._path, self._depth, self._repeated = path, 0, 0
        self._extents: dict[yaml.Node, _Extent] = {}

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        event = self.peek_event()
        place = f"{self._path}, line {event.start_mark.line + 1}"
        too_deep = InputError(
            f"{place}: lists and mappings nest deeper than the limit of {MAX_DEPTH}. "
            "Check the brackets and the indents."
        )
        if self._depth == MAX_DEPTH and isinstance(event, yaml.CollectionStartEvent):
            raise too_deep
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        assert node is not None
        if not isinstance(event, yaml.AliasEvent):
            self._extents[node] = self._extent(node)
            return node
        if node not in self._extents:
            raise InputError(
                f"{place}: *{event.anchor} stands within itself. Write its values out."
            )
        if self._depth + self._extents[node].depth > MAX_DEPTH:
            raise too_deep
        self._repeated += self._extents[node].nodes
        if self._repeated > MAX_REPEATED:
            raise InputError(
                f"{place}: aliases repeat more than the limit of {MAX_REPEATED:,} keys and values. "
                "Use fewer aliases within aliases."
            )
        return node

    def _extent(self, node: yaml.Node) -> _Extent:
        if isinstance(node, yaml.ScalarNode):
            return _Extent(1, 0)
        pairs = node.value if isinstance(node, yaml.MappingNode) else [node.value]
        parts = [self._extents[part] for pair in pairs for part in pair]
        deepest = max((part.depth for part in parts), default=0)
        return _Extent(1 + sum(part.nodes for part in parts), 1 + deepest)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value == "<<":
                continue
            if key.value in seen:
                raise yaml.MarkedYAMLError(None, None, f"{key.value} stands twice", key.start_mark)
            seen.add(key.value)
            key.tag = self.DEFAULT_SCALAR_TAG
            if key.value in ("bus", "name", "unit") and isinstance(value, yaml.ScalarNode):
                value.tag = value.tag if value.tag.endswith("null") else self.DEFAULT_SCALAR_TAG
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> dict[str, Any]:
    """Return the file's top-level mapping; an error names the line."""
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path}: a config file may hold 1 MB. Is this the right file?")
        text, notes = read_text(path)
        node = _Loader(text.replace("\u00a0", " "), path).get_single_data()
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cure = "Use spaces, not tabs" if r"'\t'" in str(error.problem) else "Correct the YAML"
        raise InputError(f"{path}, line {line}: {error.problem}. {cure}.") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path}: {str(error).splitlines()[0]}. Correct the YAML.") from None
    if not isinstance(node, dict):
        raise InputError(f"{path}: expected lines of the form `key: value`.")
    for note in notes:
        print(note, file=sys.stderr)
    return node
