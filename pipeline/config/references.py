"""A limit on what a config's `${...}` references stand for: each link of a chain can double it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from omegaconf.grammar_visitor import GrammarVisitor

from envs.errors import InputError

MAX_DEPTH = 20  # of references to references
MAX_CHARACTERS = 100_000  # that references stand for, in all; a value counts as ten at least


@contextmanager
def limited_references() -> Iterator[None]:
    """Raise `InputError` once the references that OmegaConf resolves within this pass the limit.

    A reference's target can be computed, so only resolving it shows its size. OmegaConf has no
    hook for that, so the one method through which every reference passes is wrapped.
    """
    resolve = GrammarVisitor.visitInterpolation
    depth, characters, too_much = 0, 0, False

    def counted(visitor: GrammarVisitor, reference: Any) -> Any:
        nonlocal depth, characters, too_much
        too_much |= depth >= MAX_DEPTH or characters > MAX_CHARACTERS
        if too_much:
            raise OverflowError
        depth += 1
        try:
            value = resolve(visitor, reference)
        finally:
            depth -= 1
        characters += max(len(str(value)), 10)
        return value

    GrammarVisitor.visitInterpolation = counted  # type: ignore[method-assign, assignment]
    try:
        yield
    except Exception as error:  # OmegaConf and Hydra wrap ours in their own
        if not too_much:
            raise
        key = getattr(error, "full_key", None) or "The config"
        raise InputError(
            f"{key}: its ${{...}} references go beyond the limit of {MAX_DEPTH} links and "
            f"{MAX_CHARACTERS:,} characters. Write the values out."
        ) from None
    finally:
        GrammarVisitor.visitInterpolation = resolve  # type: ignore[method-assign]
