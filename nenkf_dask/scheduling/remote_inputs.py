"""Put the truth and the observations of each repeat on the cluster."""

import asyncio
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from typing import TypeVar, cast
from weakref import WeakValueDictionary

from distributed import Future

from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.planning.plan import Variant
from nenkf_dask.experiment.systems.nature import Nature
from nenkf_dask.scheduling import tasks
from nenkf_dask.scheduling.pool import Pool, has_failed
from nenkf_dask.scheduling.remote_nature import RemoteNature
from nenkf_dask.store.writer import Writer

Result = TypeVar("Result")

_SMALL_TRUTHS = 2**16  # So many numbers go from the driver into a task, which spares two other tasks.


class NatureRunCache:
    """The nature runs that are on the cluster. Each stays for as long as a :class:`RemoteInputs` refers to it."""

    def __init__(self, pool: Pool, writer: Writer, measurements: Measurements | None) -> None:
        self.pool = pool
        self._writer = writer
        self._measurements = measurements
        self._observations: Future | None = None
        self._natures: WeakValueDictionary[str, RemoteNature] = WeakValueDictionary()  # by their keys

    def nature(self, nature: Nature, repeat: int) -> RemoteNature:
        key = nature.key(repeat)
        remote = self._natures.get(key) or RemoteNature(self.pool, self._writer, nature, repeat)
        self._natures[key] = remote
        return remote

    async def observations(self) -> Future:
        if self._observations is None or has_failed(self._observations):
            self._observations = await self.pool.put("observations", self._measurements)
        return self._observations


@dataclass(frozen=True)
class SubmittedInputs:
    """What a work unit needs before it can submit its tasks."""

    future: Future  # of a :class:`tasks.RunInputs`
    natures: dict[int, tasks.NatureReport]  # what became of the nature run, by repeat


class RemoteInputs:
    """The :class:`tasks.RunInputs` of one variant and some repeats, on the cluster.

    They are made when they are first needed, and again if they are lost.
    """

    def __init__(self, cache: NatureRunCache, variant: Variant, repeats: Sequence[int]) -> None:
        self.variant = variant
        self._cache = cache
        self._repeats = list(repeats)
        self._natures = [cache.nature(variant.nature, repeat) for repeat in repeats] if variant.nature else []
        self._submitted: SubmittedInputs | None = None
        self._lock = asyncio.Lock()

    @property
    def cycles_kept(self) -> int:
        return sum(nature.cycles_kept for nature in self._natures)

    async def get(self) -> SubmittedInputs:
        """Return the inputs. All the work units that ask for them wait for the same submission."""
        async with self._lock:
            if self._submitted is None or has_failed(self._submitted.future):
                self._submitted = await self._submit()
            return self._submitted

    async def _submit(self) -> SubmittedInputs:
        pool = self._cache.pool
        nature = self.variant.nature
        repeats = self._repeats
        if nature is None:
            observations = await self._cache.observations()
            inputs = await pool.submit("observe", tasks.measured_inputs, self.variant.system, repeats, observations)
            return SubmittedInputs(inputs, dict.fromkeys(repeats, tasks.NatureReport()))
        truths: Sequence[Future | tasks.Truth]
        if nature.model.is_users and len(repeats) * nature.cycles * nature.kept < _SMALL_TRUTHS:
            fetched = await _all_of([each.fetched() for each in self._natures])
            truths = fetched
            reports = tasks.report_natures(*fetched)
        else:
            truths, reports = await self._whole_truths()
        return SubmittedInputs(await self._observe(truths), dict(zip(repeats, reports, strict=True)))

    async def _observe(self, truths: Sequence[Future | tasks.Truth]) -> Future:
        """Have a twin's observations made of its truths.

        A user's operator may fail on a bad node, so it is tried until a failure counts, and its result passes through
        the driver. A user's model may have long tasks, behind which this short one is not to wait.
        """
        pool = self._cache.pool
        system = self.variant.system
        arguments = (system, self.variant.nature, self._repeats, *truths)
        if system.network.function and system.network.function.user_code:
            return await pool.put("observed", await pool.call("observe", tasks.twin_inputs, *arguments))
        if system.model.is_users:
            return await pool.compute("observe", tasks.twin_inputs, *arguments)
        return await pool.submit("observe", tasks.twin_inputs, *arguments)

    async def _whole_truths(self) -> tuple[list[Future], list[tasks.NatureReport]]:
        pool = self._cache.pool
        while True:
            truths = await _all_of([nature.started() for nature in self._natures])
            (reports,) = await pool.gather([await pool.submit("check-nature", tasks.report_natures, *truths)])
            long_runs = {nature for nature, report in zip(self._natures, reports, strict=True) if not report.has_ended}
            if not long_runs:
                return truths, reports
            await _all_of([nature.finished() for nature in long_runs])


async def _all_of(coroutines: Sequence[Awaitable[Result]]) -> list[Result]:
    """Run them side by side. An error of one is raised only when all have ended, so that none is left running."""
    results = await asyncio.gather(*coroutines, return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return cast(list[Result], results)
