"""Reads a YAML file that a user wrote."""

from pathlib import Path
from typing import Any

import yaml

from envs.errors import InputError

MAX_FILE_BYTES = 1_000_000


class _Loader(yaml.SafeLoader):
    """Keeps names as typed, such as bus 010, 1.10 or NO, and refuses a key given twice."""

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
        node = yaml.load(path.read_bytes(), _Loader)  # bytes: a byte-order mark is honoured
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}, line {line}: {error.problem}. Correct the YAML.") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"{path}: {reason}. Save it as YAML in UTF-8.") from None
    if not isinstance(node, dict):
        raise InputError(f"{path}: expected lines of the form `key: value`.")
    return node
