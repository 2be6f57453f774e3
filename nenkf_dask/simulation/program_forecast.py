"""The forecast by a program, which takes all the steps between two analyses in one call."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array
from nenkf_dask.filters.status import FAILED
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.models.program import ProgramFolder
from nenkf_dask.models.program_protocol import ProgramError
from nenkf_dask.noise.interface import BoundNoise, advance
from nenkf_dask.simulation.cycle_noise import NoisePiece
from nenkf_dask.simulation.detached_forecast import DetachedForecaster, is_detached
from nenkf_dask.simulation.forecast import Forecaster, NumpyForecaster
from nenkf_dask.simulation.resetting import ResettingForecaster, with_resets
from nenkf_dask.simulation.state import Group, members_of
from nenkf_dask.streams import CyclePurpose


class ProgramForecaster(NumpyForecaster):
    """A :class:`Forecaster` that draws the same noise as the others, and hands it to the program."""

    def __init__(self, model: BoundModel, noise: BoundNoise | None, members: int) -> None:
        super().__init__(model, noise, members)
        self._has_noise = noise is not None
        # By the address of a filter's ensemble: its folder, and a view of the entry that holds the folder's archive.
        self._folders: dict[int, tuple[ProgramFolder, Array]] = {}

    def forecast(self, group: Group, cycle: int, steps: int, end_time: float) -> None:
        if steps == 0:
            return
        model = self._model
        seed = streams.cycle_seed(group.key, CyclePurpose.MODEL_SEED, cycle)
        times = model.step_times(steps, end_time)
        for f in group.running:
            alone = group.only(f)
            x, noise = np.hsplit(members_of(group.ensembles[f], self._members), [model.variables])
            forcing = self._forcing(noise, self._noise.pieces(alone, cycle, steps)) if self._has_noise else None
            try:
                x[...] = self._folder(group, f).advance(x, forcing, model.program_keys(group.settings[f], times, seed))
            except ProgramError as error:
                group.stop(f, FAILED, error.failure)

    def archive_folders(self) -> None:
        """Put what the program has left in each folder into its filter's state."""
        for folder, entry in self._folders.values():
            entry[0] = folder.archive()

    def copy_folders(self, group: Group, f: int, ancestors: Array) -> None:
        """Give each of filter f's members a copy of its ancestor's folder."""
        try:
            self._folder(group, f).copy_members(ancestors.tolist())
        except OSError as error:
            group.stop(f, FAILED, f"The members' folders could not be copied: {error}")

    def _forcing(self, noise: Array, pieces: Iterable[NoisePiece]) -> Array:
        """Return each step's noise, as (steps, members, size). ``noise`` (members, size) becomes the last of them."""
        forcing = []
        for piece in pieces:
            for coloured in piece.coloured:
                noise[...] = advance(noise, coloured, piece.phi)
                forcing.append(noise.copy())
        return np.array(forcing)

    def _folder(self, group: Group, f: int) -> ProgramFolder:
        assert self._model.program is not None
        address = group.ensembles[f].ctypes.data
        if address not in self._folders:
            self._folders[address] = (ProgramFolder(self._model.program, group.folders[f]), group.folders[f : f + 1])
        return self._folders[address][0]


def program_of(forecaster: Forecaster | None) -> ProgramForecaster | None:
    """Return the part of a forecaster that has a program's folders, if it has any."""
    if isinstance(forecaster, ResettingForecaster):
        forecaster = forecaster.inner
    return forecaster if isinstance(forecaster, ProgramForecaster) else None


def plain_forecaster(model: BoundModel, noise: BoundNoise | None, members: int) -> Forecaster:
    if model.program:
        return with_resets(ProgramForecaster(model, noise, members), model)
    usual = partial(NumpyForecaster, noise=noise, members=members)
    return with_resets(
        DetachedForecaster(model, members, usual) if is_detached(model, members) else usual(model), model
    )
