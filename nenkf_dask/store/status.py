"""The codes of a store's ``status``, its format version, and the names in its working folder."""

from enum import IntEnum

FORMAT_VERSION = 3
WORK = "work"  # a group for the lock, the checkpoints, the kept inputs and the checksums
CHECKSUMS = f"{WORK}/checksums"


class Status(IntEnum):
    """What became of a run: one repeat at one grid point."""

    PENDING = 0
    DONE = 1
    DIVERGED = 2
    FAILED = 3
    SKIPPED = 4  # by a search that did not need the point, or because it is outside a setting's range


FINISHED = (Status.DONE, Status.DIVERGED)  # These are results, whereas a run that failed is tried again.
