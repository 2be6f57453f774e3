"""Errors about one setting. Each message begins with the setting's path, which is also the error's ``key``."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from nenkf_dask.errors import InputError, MissingKeyError
from nenkf_dask.methods.declarations import Interval


def invalid(key: str, predicate: str) -> InputError:
    """The setting is the subject of the first sentence, as in "filter.members should be ..."."""
    return InputError(f"{key} {predicate}", key=key)


def fault_in(key: str, sentence: str) -> InputError:
    """The sentence is about what the setting holds or names, as in "model.name: there is no file ..."."""
    return InputError(f"{key}: {sentence}", key=key)


def missing(key: str, advice: str = "Add it to the experiment.") -> MissingKeyError:
    """A whole table is named as it is written, in brackets."""
    return MissingKeyError(f"{key} is missing. {advice}", key=key.strip("[]"))


def no_effect(key: str, circumstance: str, advice: str = "Remove it.") -> InputError:
    return invalid(key, f"has no effect {circumstance}. {advice}")


@contextmanager
def explained(*, before: str = "", after: str = "", key: str | None = None) -> Iterator[None]:
    """Put words around the message of an InputError, and give it ``key`` if it has none. Its type stays."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{before}{error}{after}", key=error.key or key) from None


def require_within(valid: Interval, key: str, values: Any) -> None:
    with explained(key=key):
        valid.require(key, values)
