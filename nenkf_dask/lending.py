"""Let other workers take some members of a forecast.

A filter's task goes through its members from the first. Meanwhile the driver may ask at the worker's :class:`Desk` for
members from the other end, run them on idle workers, and bring back the results. A member that is lost or fails there
returns to its task. So the task never depends on help, and its result is the same with or without it.
"""

import itertools
import pickle
import threading
import time
from collections.abc import Callable, Collection, Iterable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Protocol

import cloudpickle

from nenkf_dask import children

_SLOW_SECONDS = 0.05  # A member that takes less is not worth a task of its own.
_QUICK_FOR_SECONDS = 60.0  # Members that were found to be quick are timed again after this long.
_MOST_LOANS = 2  # of one member, since a failure elsewhere may be the fault of that worker
_MOST_BYTES = 2**28  # of the members that are lent at a time
_POLL_SECONDS = 0.1


class Members(Protocol):
    """The members of one forecast, which do not depend on each other."""

    @property
    def elsewhere(self) -> Callable[[Any], Any]:
        """This function makes a member's forecast from what :meth:`packed` returns. It has to be picklable."""

    def run(self, member: int) -> None:
        """Make a member's forecast here."""

    def packed(self, member: int) -> Any:
        """Return all that is the member's own."""

    def unpack(self, member: int, result: Any) -> None:
        """Take up a result of :attr:`elsewhere`."""


@dataclass(frozen=True)
class Returned:
    """What has become of a loan. Without a result it was lost, or has failed on the worker that is named."""

    loan: int
    result: bytes | None = None
    failed_on: str = ""


@dataclass(frozen=True)
class Loans:
    """Members of one forecast, pickled for :func:`run_loan`."""

    function: bytes = b""
    members: dict[int, bytes] = field(default_factory=dict)  # by the numbers of their loans


@dataclass(eq=False)
class _Offer:
    """One forecast that is under way."""

    members: Members
    waiting: list[int]
    lent: dict[int, int] = field(default_factory=dict)  # the members, by the numbers of their loans
    results: dict[int, bytes] = field(default_factory=dict)  # that have come back, by member
    failed_on: dict[int, list[str]] = field(default_factory=dict)  # the workers, by member
    busy_since: float | None = None  # when the task began the member that it is running

    @property
    def lendable(self) -> list[int]:
        return [member for member in self.waiting if len(self.failed_on.get(member, ())) < _MOST_LOANS]


class Desk:
    """Where one job's tasks on one worker offer their members. Any thread may use it."""

    def __init__(self) -> None:
        self.is_attended = False  # The driver is asking for members.
        self.has_slow_cycles = False  # The driver has seen that, on some worker.
        self._changed = threading.Condition()
        self._offers: list[_Offer] = []
        self._loan_numbers = itertools.count()
        self._member_seconds = 0.0
        self._quick_until = 0.0
        self._blamed: list[str] = []

    @property
    def members_are_quick(self) -> bool:
        return time.monotonic() < self._quick_until

    def note_pace(self, member_seconds: float) -> None:
        self._member_seconds = member_seconds
        self._quick_until = time.monotonic() + _QUICK_FOR_SECONDS if member_seconds < _SLOW_SECONDS else 0.0

    def run(self, members: Members, count: int) -> None:
        """Have the forecasts of ``count`` members made. An error is always one that was raised here."""
        offer = _Offer(members, list(range(count)))
        with self._changed:
            self._offers.append(offer)
        try:
            while step := self._next_step(offer):
                member, result = step
                if result is None:
                    self._run_here(offer, member)
                else:
                    members.unpack(member, pickle.loads(result))
                with self._changed:
                    self._blamed += offer.failed_on.pop(member, [])
        finally:
            with self._changed:
                self._offers.remove(offer)

    def _next_step(self, offer: _Offer) -> tuple[int, bytes | None] | None:
        """Wait for a member that has a result or needs one. Return None when all are done."""
        with self._changed:
            while offer.results or offer.waiting or offer.lent:
                children.stop_if_cancelled()
                if offer.results:
                    return offer.results.popitem()
                if offer.waiting:
                    return offer.waiting.pop(0), None
                self._changed.wait(_POLL_SECONDS)
        return None

    def _run_here(self, offer: _Offer, member: int) -> None:
        if self.is_attended and self._open_offer():
            # The others have to leave first, since a model that holds the GIL would keep them here.
            time.sleep(min(_POLL_SECONDS, self._member_seconds / 20))
        started = time.monotonic()
        offer.busy_since = started
        try:
            offer.members.run(member)
        finally:
            offer.busy_since = None
        self.note_pace(time.monotonic() - started)

    def _open_offer(self) -> _Offer | None:
        """Find a forecast with members to spare that are slow enough."""
        now = time.monotonic()
        with self._changed:
            for offer in self._offers:
                seconds = max(self._member_seconds, now - (offer.busy_since or now))
                if seconds >= _SLOW_SECONDS and offer.lendable:
                    return offer
        return None

    @property
    def can_lend(self) -> bool:
        return self._open_offer() is not None

    def lend(self, wanted: int) -> Loans:
        """Hand out at most ``wanted`` members."""
        offer = self._open_offer()
        if offer is None:
            return Loans()
        packed: dict[int, bytes] = {}
        while len(packed) < wanted and sum(map(len, packed.values())) < _MOST_BYTES:
            with self._changed:
                if not offer.lendable:
                    break
                member = offer.lendable[-1]
                loan = next(self._loan_numbers)
                offer.waiting.remove(member)
                offer.lent[loan] = member
            packed[loan] = pickle.dumps(offer.members.packed(member))
        return Loans(cloudpickle.dumps(offer.members.elsewhere), packed)

    def take_back(self, returned: Iterable[Returned], still_out: Collection[int]) -> list[int]:
        """Take back every loan that is not ``still_out``. Return those of ``still_out`` that are still awaited."""
        by_loan = {each.loan: each for each in returned}
        with self._changed:
            for offer in self._offers:
                for loan in offer.lent.keys() - still_out:
                    member = offer.lent.pop(loan)
                    outcome = by_loan.get(loan, Returned(loan))
                    if outcome.result is not None:
                        offer.results[member] = outcome.result
                        continue
                    offer.waiting = sorted([*offer.waiting, member])
                    if outcome.failed_on:
                        offer.failed_on.setdefault(member, []).append(outcome.failed_on)
            self._changed.notify_all()
            return [loan for offer in self._offers for loan in offer.lent]

    def blamed_workers(self) -> list[str]:
        """Name, once, the workers that have failed a member which was then finished."""
        with self._changed:
            blamed = self._blamed
            self._blamed = []
        return blamed


# The wrapper of a task sets this, if the task may lend members.
desk: ContextVar[Desk | None] = ContextVar("desk", default=None)


def run_members(members: Members, count: int, may_lend: bool = True) -> None:
    """Make the forecasts of ``count`` members, side by side as far as there are idle workers."""
    own_desk = desk.get()
    if own_desk and may_lend and count > 1:
        own_desk.run(members, count)
        return
    for member in range(count):
        members.run(member)


def run_loan(function: bytes, member: bytes) -> bytes:
    """Make a lent member's forecast. The driver passes the bytes on without reading them."""
    return pickle.dumps(pickle.loads(function)(pickle.loads(member)))
