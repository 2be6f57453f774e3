"""What one call of a model may use. None of it is part of an experiment's identity."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Resources:
    """The keys of ``[resources]``. None means that a key is not written."""

    cores: int | None = None
    timeout: float | None = None  # the seconds for one forecast of a model in Python
