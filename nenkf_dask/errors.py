"""The errors that users see as one message, without a traceback."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import SequenceMatcher

_LEAST_LIKENESS = 0.6  # of a word and a choice that is suggested for it, on difflib's scale from 0 to 1
_MOST_SUGGESTIONS = 3


class InputError(ValueError):
    """Bad input, found before anything was written. The message names the cause and the fix. Exit code 2.

    ``key`` is the dotted path of the setting at fault, or None if no single setting is.
    """

    def __init__(self, *message: object, key: str | None = None) -> None:
        super().__init__(*message)
        self.key = key


class MissingKeyError(InputError):
    """The experiment lacks a setting that it needs."""


class NoColumnError(InputError):
    """A file lacks a column that a setting names."""


class NotANumberError(InputError):
    """A cell of a file holds something other than a number."""


class NotInstalledError(InputError):
    """A host lacks a program or a module that the experiment needs. Another host may have it."""


class RunError(RuntimeError):
    """A run could not go on. What it had finished is in its store. Exit code 1."""


class DifferenceError(Exception):
    """Compiled code does not give what the Python function that it stands in for does. The text says where."""


class StoppedError(RunError):
    """A run was asked to stop, and did."""


class DiskError(RunError):
    """Results cannot be written, as when the disk is full. The store stays valid, and its run can be continued."""


@contextmanager
def writing(path: object) -> Iterator[None]:
    """Turn the system's refusal to write into a DiskError that names ``path``."""
    try:
        yield
    except OSError as error:
        raise DiskError(f"{path} cannot be written: {error.strerror or error}.") from error


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that names the choice nearest to a misspelt word, or else all the choices."""
    known = list(choices)
    likeness = {choice: SequenceMatcher(None, word.lower(), choice).ratio() for choice in known}
    best = max([_LEAST_LIKENESS, *likeness.values()])
    nearest = [repr(choice) for choice in known if likeness[choice] == best]
    if nearest:
        return f"Did you mean {' or '.join(nearest[:_MOST_SUGGESTIONS])}?"
    return f"Choose from: {', '.join(known)}."
