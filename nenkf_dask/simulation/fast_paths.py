"""The rule for when compiled code stands in for the NumPy forecast and cycle.

The rule looks at the experiment alone, never at a timing or at a batch's size, so that the same seed gives the same
bits. Only stacking, which changes no bit, depends on the batch. Importing this module starts numba, in about a second.
"""

from functools import partial

import numpy as np

from nenkf_dask import lending
from nenkf_dask.arrays import Array
from nenkf_dask.compiled.analysis.patches import letkf
from nenkf_dask.compiled.models.operators import compiled_operator
from nenkf_dask.compiled.models.steps import compiled_step
from nenkf_dask.compiled.models.traced_step import TRACED
from nenkf_dask.compiled.noise import STRUCTURES
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.methods.calls import Argument, BoundFunction
from nenkf_dask.models.clock import clock_of
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.models.lorenz96_truncated import TRUNCATED
from nenkf_dask.noise.interface import BoundNoise
from nenkf_dask.simulation.compiled_cycles import AlternatingCycler, CompiledCycler
from nenkf_dask.simulation.compiled_forecasts import CompiledForecaster, MixedForecaster, StackingForecaster
from nenkf_dask.simulation.cycle import Cycler, NumpyCycler
from nenkf_dask.simulation.detached_forecast import DetachedForecaster, is_detached
from nenkf_dask.simulation.forecast import Forecaster
from nenkf_dask.simulation.program_forecast import ProgramForecaster
from nenkf_dask.simulation.resetting import with_resets
from nenkf_dask.simulation.stacking import may_be_stacked
from nenkf_dask.simulation.state import BatchParts
from nenkf_dask.space.grid import Grid

_STACKED_NUMBERS = 2**14  # A larger ensemble gains nothing from being stacked with others.
_FEWEST_FOR_STACKED_OPERATOR = 6  # filters. With fewer, taking turns with the kernel costs more than it saves.


def has_compiled_noise(noise: BoundNoise | None) -> bool:
    """Tell whether the whole forecast is compiled. Any model can be called from it."""
    return noise is None or (noise.structure in STRUCTURES and noise.active is None)


def has_compiled_cycle(system: System) -> bool:
    inner = system.filter
    if inner.method != "etkf" or system.network.reject < np.inf or system.model.program or system.active is not None:
        return False
    if system.network.is_logarithmic:
        return False
    is_on_a_row = isinstance(inner.space, Grid) and inner.space.is_plain_row and inner.patch == 1
    return not inner.localization or (is_on_a_row and system.network.is_direct)


def fastest_forecaster(model: BoundModel, noise: BoundNoise | None, members: int, settings: Array) -> Forecaster:
    """The forecaster serves groups like the one with these ``settings`` (filters, numbers)."""
    return with_resets(_fastest_without_resets(model, noise, members, settings), model)


def _fastest_without_resets(model: BoundModel, noise: BoundNoise | None, members: int, settings: Array) -> Forecaster:
    if model.program:
        return ProgramForecaster(model, noise, members)
    if _is_detached(model, members):
        usual = partial(_forecaster_in_kernels, noise=noise, members=members, settings=settings[:1])
        return DetachedForecaster(model, members, usual, is_compiled=compiled_step(model, members).compiled is not None)
    return _forecaster_in_kernels(model, noise, members, settings)


def _is_detached(model: BoundModel, members: int) -> bool:
    """Traced code can neither hang nor start threads. What numba has compiled is taken to be quick, until it is not."""
    if not is_detached(model, members):
        return False
    stand_in = compiled_step(model, members)
    if stand_in.compiled is None:
        return True
    desk = lending.desk.get()
    return stand_in.how != TRACED and (model.resources is not None or bool(desk and desk.has_slow_cycles))


def _forecaster_in_kernels(model: BoundModel, noise: BoundNoise | None, members: int, settings: Array) -> Forecaster:
    if not has_compiled_noise(noise):
        return MixedForecaster(model, noise, members, settings)
    if _stacking_may_pay(model, members, len(settings)):
        return StackingForecaster(model, noise, members, settings)
    return CompiledForecaster(model, noise, members, settings)


def _stacking_may_pay(model: BoundModel, members: int, filters: int) -> bool:
    """This choice changes no bit, so it may look at the batch's size."""
    is_small = members * model.variables <= _STACKED_NUMBERS
    runs_in_python = compiled_step(model, members).compiled is None
    return filters > 1 and is_small and runs_in_python and may_be_stacked(model.function)


def _stacking_operator_may_pay(system: System, filters: int) -> bool:
    """This choice changes no bit either."""
    function = system.network.function
    if function is None or filters < _FEWEST_FOR_STACKED_OPERATOR or not may_be_stacked(function):
        return False
    return compiled_operator(function, system.model.size, system.network.sites).compiled is None


def fastest_cycler(parts: BatchParts) -> Cycler:
    system = parts.system
    filters = parts.settings.shape[1] // parts.keys.shape[1]  # in a group
    is_compiled = has_compiled_cycle(system)
    if is_compiled and has_compiled_noise(system.noise) and not _is_detached(system.model, system.members):
        stacks = _stacking_may_pay(system.model, system.members, filters) or _stacking_operator_may_pay(system, filters)
        if not (stacks or system.model.reset):
            return CompiledCycler(parts)
    forecaster = fastest_forecaster(system.model, system.noise, system.members, parts.settings[0, :filters])
    if is_compiled:
        return AlternatingCycler(parts, forecaster)
    return NumpyCycler(parts, forecaster, letkf if system.filter.method == "etkf" else None)


def start_numba() -> None:
    """Do the work of numba's first use, by loading the paper's model."""
    function = BoundFunction(TRUNCATED.step, (Argument("a0", "float", 0), Argument("a1", "float", 1)))
    size = TRUNCATED.size
    compiled_step(BoundModel(TRUNCATED.name, function, size, size, TRUNCATED.dt, clock_of(0.0, TRUNCATED.dt)), 1)
