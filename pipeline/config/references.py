"""A limit on what a config's `${key}` references stand for, checked before they are resolved."""

import re
from typing import Any

from envs.errors import InputError

MAX_DEPTH = 20  # of references to references
MAX_CHARACTERS = 100_000  # that references stand for, in all; a value counts as ten at least
REFERENCE = re.compile(r"\$\{\s*(\.*)([^${}:]+?)\s*\}")
ENVIRONMENT = re.compile(r"\$\{\s*oc\.env:[^${}]*\}")
Key = tuple[str, ...]


def refuse_long_chains(values: Any) -> None:
    """Raise `InputError` if references would take too long to resolve: each link can double it."""
    nodes: dict[Key, Any] = {}
    _list_nodes(values, (), nodes)
    left = MAX_CHARACTERS

    def follow(key: Key, origin: str, depth: int) -> None:
        nonlocal left
        node = nodes[key]
        if depth:
            left -= max(len(node) if isinstance(node, str) else 0, 10)
        if left < 0 or depth > MAX_DEPTH:
            raise InputError(
                f"{origin}: its ${{...}} references go round in a circle, or beyond the limit of "
                f"{MAX_DEPTH} links and {MAX_CHARACTERS:,} characters. Write the values out."
            )
        if isinstance(node, str):
            for target in _targets(node, key, nodes):
                follow(target, origin, depth + 1)
        for name, _ in _children(node):
            follow((*key, name), origin, depth + 1)

    for key, node in nodes.items():
        if isinstance(node, str):
            follow(key, ".".join(key), 0)


def _children(node: Any) -> list[tuple[str, Any]]:
    if isinstance(node, list):
        node = dict(enumerate(node))
    return [(str(name), child) for name, child in node.items()] if isinstance(node, dict) else []


def _list_nodes(node: Any, key: Key, nodes: dict[Key, Any]) -> None:
    nodes[key] = node
    for name, child in _children(node):
        _list_nodes(child, (*key, name), nodes)


def _targets(text: str, key: Key, nodes: dict[Key, Any]) -> list[Key]:
    """Return what a value refers to: each key, or as much of it as exists without resolving."""
    if "${" in REFERENCE.sub("", ENVIRONMENT.sub("", text)).replace("\\${", ""):
        raise InputError(
            f"{'.'.join(key)}: a reference must be a plain ${{key}}, or ${{oc.env:NAME}}."
        )
    targets = []
    for dots, name in REFERENCE.findall(text):
        target = (*(key[: -len(dots)] if dots else ()), *re.findall(r"[^.\[\]]+", name))
        known = next(target[:n] for n in range(len(target), -1, -1) if target[:n] in nodes)
        if known == target or not isinstance(nodes[known], dict):
            targets.append(known)
    return targets
