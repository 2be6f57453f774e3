"""The codes of a store's ``status``, its format version, and the name of its working folder."""

from enum import IntEnum

FORMAT_VERSION = 2
WORK = "work"  # a group with no arrays, for the lock, the checkpoints and the kept inputs


class Status(IntEnum):
    """What became of a run: one repeat at one grid point."""

    PENDING = 0
    DONE = 1
    DIVERGED = 2
    FAILED = 3
    SKIPPED = 4  # by a search that did not need the point, or found it outside a setting's range
