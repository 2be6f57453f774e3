"""The driver's side of ``lending.py``: it fetches members from busy workers, and runs them on idle ones."""

import asyncio
import math
from dataclasses import astuple
from typing import Any

from nenkf_dask import lending
from nenkf_dask.lending import Returned
from nenkf_dask.scheduling.pool import NotBegunError, Pool

_LOOK_SECONDS = 0.02  # between two looks for idle workers
_ASK_SECONDS = 0.5  # for which a worker is asked to wait for members to lend
_RETURN_SECONDS = 0.2  # Members that are done wait this long at most for the others, and then go back together.


class Borrower:
    """It keeps a job's idle workers busy with members of the forecasts that its other workers are making."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._dealings: dict[str, asyncio.Task[None]] = {}  # by the lender's address
        self._members: dict[asyncio.Task[Returned], str] = {}  # the worker of each member that is under way
        self._reasons: dict[str, str] = {}  # of each worker's latest failure

    async def run(self) -> None:
        """Borrow until cancelled."""
        try:
            while True:
                await asyncio.sleep(_LOOK_SECONDS)
                for lender in [lender for lender, dealing in self._dealings.items() if dealing.done()]:
                    self._dealings.pop(lender).result()
                if self._pool.placement.idle_places():
                    for lender in self._lenders() - self._dealings.keys():
                        self._dealings[lender] = asyncio.create_task(self._deal_with(lender))
        finally:
            tasks = [*self._dealings.values(), *self._members]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _lenders(self) -> set[str]:
        """These workers have tasks of the job other than borrowed members."""
        loads = self._pool.claim.load.copy()
        loads.subtract(self._members.values())
        return set(+loads) & self._pool.roster.facts.keys()

    async def _deal_with(self, lender: str) -> None:
        """Borrow from one worker, and return all that was borrowed, for as long as there are idle workers."""
        pool = self._pool
        out: dict[int, asyncio.Task[Returned]] = {}  # by the numbers of the loans
        has_debts = False  # The lender may be waiting for members.
        while lender in (lenders := self._lenders()):
            wanted = math.ceil(len(pool.placement.idle_places()) / len(lenders))
            if not (wanted or has_debts):
                break
            returned = [astuple(out.pop(loan).result()) for loan in list(out) if out[loan].done()]
            seconds = 0.0 if out else _ASK_SECONDS
            request = {"job": pool.job, "returned": returned, "still_out": list(out), "wanted": wanted}
            try:
                reply = await pool.ask_worker(lender, "nenkf_lend", seconds=seconds, **request)
            except Exception:  # The next request gives back whatever this one may have taken.
                has_debts = True
                await asyncio.sleep(_ASK_SECONDS)
                continue
            for worker in reply["blamed"]:
                pool.roster.blame(worker, self._reasons.get(worker, ""))
            for loan in out.keys() - set(reply["awaited"]):
                out.pop(loan).cancel()
            out |= self._start(reply["function"], reply["members"])
            has_debts = bool(out or reply["members"])
            if out:
                await asyncio.wait(out.values(), timeout=_RETURN_SECONDS)
        for task in out.values():
            task.cancel()

    def _start(self, function: bytes, members: list[tuple[int, bytes]]) -> dict[int, asyncio.Task[Returned]]:
        """Start as many members as there are idle threads. The others go back with the next request."""
        if not members:
            return {}
        placement = self._pool.placement
        sending = asyncio.ensure_future(self._pool.send(function, copies=len(members)))
        started = {}
        for (loan, member), worker in zip(members, placement.idle_places(), strict=False):
            placement.reserve(worker)
            task = asyncio.create_task(self._run(loan, worker, sending, member))
            task.add_done_callback(lambda task: placement.release(self._members.pop(task)))
            self._members[task] = worker
            started[loan] = task
        return started

    async def _run(self, loan: int, worker: str, sending: asyncio.Future[Any], member: bytes) -> Returned:
        pool = self._pool
        try:
            result = await pool.call_on(worker, "member", lending.run_loan, await asyncio.shield(sending), member)
        except NotBegunError:
            return Returned(loan)
        except Exception as error:  # The lender meets the error itself, if it is the member's.
            self._reasons[worker] = str(error)
            pool.roster.note_outcome(worker, has_worked=False, has_failed=True)
            return Returned(loan, failed_on=worker)
        pool.roster.note_outcome(worker, has_worked=True, has_failed=False)
        return Returned(loan, result)
