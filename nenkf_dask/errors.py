"""The errors that users see as one message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input, found before anything was written. The message names the cause and the fix. Exit code 2."""


class RunError(RuntimeError):
    """A run could not go on. What it had finished is in its store. Exit code 1."""


class StoppedError(RunError):
    """A run was asked to stop, and did."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the choice nearest to a misspelt word, or else all the choices."""
    known = list(choices)
    nearest = get_close_matches(word.lower(), known, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(known)}."
