"""One nature run on the cluster.

A nature run is chaotic, so two computations of it might differ. It is therefore computed once, and shared by all the
runs that need it. A short one is a single task. A long one is a chain of tasks, whose pieces the store keeps until the
job has finished. That of a user's model always passes through the driver, or Dask might compute it again on a bad node.
"""

import asyncio

import numpy as np
from distributed import Future

from nenkf_dask.arrays import Array, named_under, under
from nenkf_dask.experiment.systems.nature import Nature
from nenkf_dask.isolation import CrashError
from nenkf_dask.scheduling import packing, tasks
from nenkf_dask.scheduling.doubts import Doubts, Failure
from nenkf_dask.scheduling.pool import Pool, has_failed
from nenkf_dask.scheduling.tasks import Truth
from nenkf_dask.simulation.nature_run import NatureState
from nenkf_dask.store.writer import Writer


class RemoteNature:
    """Its future is that of a :class:`tasks.Truth`. Any number of work units may wait for it at once."""

    def __init__(self, pool: Pool, writer: Writer, nature: Nature, repeat: int) -> None:
        self._pool = pool
        self._writer = writer
        self._nature = nature
        self._repeat = repeat
        self._key = nature.key(repeat)
        self._future: Future | None = None
        self._lock = asyncio.Lock()
        self._failure = ""
        self._pieces: list[Array] = []  # of a long run
        self._saved: NatureState | None = None  # after the last of them, unless that is the end
        for arrays in writer.nature_pieces.load(self._key):
            state = named_under("next.", arrays)
            self._pieces.append(arrays["states"])
            self._saved = NatureState.from_arrays(state) if state else None

    @property
    def cycles_kept(self) -> int:
        """So many cycles of a long run have been kept so far."""
        return sum(map(len, self._pieces))

    async def started(self) -> Future:
        """Return the whole truth, or the first piece of a long one. One that was lost is submitted again."""
        async with self._lock:
            if self._future is None or has_failed(self._future):
                stays_on_workers = not (self._pieces or self._nature.model.is_users)
                self._future = await (self._submit_start() if stays_on_workers else self._finish())
            return self._future

    async def finished(self) -> Future:
        """Return the whole truth, once :meth:`started` has turned out to give only a piece."""
        async with self._lock:
            if self._future and not self._pieces:
                first_piece = self._future
                self._future = None
                self._keep(*await self._pool.gather([first_piece]))
        return await self.started()

    async def _submit_start(self) -> Future:
        arguments = (self._nature, self._repeat, None, packing.SEGMENT_SECONDS)
        worker = await self._pool.next_worker()
        return await self._pool.submit("nature-run", tasks.nature_run, *arguments, worker=worker)

    async def _finish(self) -> Future:
        return await self._pool.put("truth", await self._whole())

    async def fetched(self) -> Truth:
        """Return the whole truth in the driver."""
        async with self._lock:
            return await self._whole()

    async def _whole(self) -> Truth:
        """Compute the pieces that are lacking."""
        while not self._failure and (self._saved or not self._pieces):
            piece = await self._next_piece()
            self._failure = piece.failure
            self._keep(piece)
        return Truth(failure=self._failure) if self._failure else Truth(np.concatenate(self._pieces))

    async def _next_piece(self) -> Truth:
        """A piece in which the model fails is tried on other workers, until that counts."""
        arguments = (self._nature, self._repeat, self._saved, packing.SEGMENT_SECONDS)
        doubts = Doubts(self._pool.roster)
        while True:
            try:
                worker, piece = await self._pool.attempt(doubts, "nature-run", tasks.nature_run, *arguments)
            except CrashError as crash:
                return Truth(failure=f"The nature run failed. {crash}")
            if not piece.failure or piece.has_blown_up:
                return piece
            if not doubts.uncounted([Failure("truth", worker, 0, piece.failure)]):
                return piece

    def _keep(self, piece: Truth) -> None:
        if piece.states is None:
            return
        arrays = {"states": piece.states}
        if piece.unfinished:
            arrays |= under("next.", piece.unfinished.arrays())
        if piece.unfinished or self._pieces:
            self._writer.put_nature_piece(self._key, self.cycles_kept, arrays)
        self._pieces.append(piece.states)
        self._saved = piece.unfinished
