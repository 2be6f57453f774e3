"""The kernel of ``nenkf_dask.simulation.forecast``.

An ensemble is an array (variables + size, width): the state and below it the noise, with a column for each member.
``width`` is the number of members rounded up to whole vectors. The spare columns are computed and never used.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.between_fields import Mixing, correlation_root, mix
from nenkf_dask.compiled.exact_sampling import ExactSampling, find_shift
from nenkf_dask.compiled.jit import helper, inlined, kernel
from nenkf_dask.compiled.layout import aligned_zeros, kernel_ready, padded
from nenkf_dask.compiled.linalg import combine
from nenkf_dask.compiled.models.convention import WORK_ARRAYS, call_step
from nenkf_dask.compiled.models.referee import Referee
from nenkf_dask.compiled.noise import CIRCULANT, NO_NOISE, STRUCTURES, advance_noise, covariance_root
from nenkf_dask.compiled.random import FIRST_NOISE, MODEL_NOISE, MODEL_SEED, Stream, fill_normal, next_bits, open_stream
from nenkf_dask.filters.status import FAILED, RUNNING
from nenkf_dask.models.clock import Clock, time_before
from nenkf_dask.models.input_series import InputSeries
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.noise.interface import BoundNoise

_DRAWS_AT_ONCE = 4096  # as many as stay in the processor's first cache while every filter reads them

_time_before = inlined(time_before)


class Callee(NamedTuple):
    """A model or an operator as a kernel calls it. The fields are those of its :class:`Referee`."""

    address: int
    fallback: int
    countdown: Array

    @classmethod
    def of(cls, referee: Referee | None) -> "Callee":
        """Without a referee there is nothing to call, and the address is 0."""
        if referee is None:
            return cls(0, 0, np.zeros(1, np.intp))
        return cls(referee.address, referee.fallback, referee.countdown)


class Dynamics(NamedTuple):
    """A model with its noise, and the memory to run it in."""

    step: Callee
    size: int
    variables: int
    members: int
    dt: float
    clock: Clock
    structure: int
    model_place: int  # where the model's values begin in a settings vector
    noise_place: int
    phi_place: int
    input_starts: Array  # This and the next two are the fields of an InputSeries. Without one they are empty.
    input_values: Array
    input_places: Array
    cosines: Array
    roots: Array  # (filters, size): each filter's Σ^(1/2)
    is_exact: bool
    exact: ExactSampling
    is_mixed: bool  # whether the fields are correlated
    mixing: Mixing
    spectrum: Array  # This and the next two are scratch.
    draws: Array
    work: Array

    @classmethod
    def allocate(
        cls, model: BoundModel, noise: BoundNoise | None, step: Referee, members: int, filters: int
    ) -> "Dynamics":
        size = model.size
        width = padded(members)
        structure = STRUCTURES[noise.structure] if noise else NO_NOISE
        angles = range(size if structure in CIRCULANT else 0)
        steps_at_once = max(1, _DRAWS_AT_ONCE // (size * width))
        inputs = model.inputs or InputSeries(np.zeros(0), np.zeros((0, 0)), np.zeros(0))
        is_exact = noise is not None and noise.is_exact
        mixed_fields = noise.space.fields if noise and noise.has("correlations") else 0
        return cls(
            step=Callee.of(step),
            size=size,
            variables=model.variables,
            members=members,
            dt=model.dt,
            clock=model.clock,
            structure=structure,
            model_place=model.function.start,
            noise_place=noise.function.start if noise else 0,
            phi_place=noise.phi_place if noise else 0,
            input_starts=kernel_ready(inputs.starts),
            input_values=kernel_ready(inputs.values),
            input_places=kernel_ready(inputs.places, np.intp),
            cosines=np.array([math.cos(math.tau * k / size) for k in angles], float),
            roots=np.zeros((filters, size)),
            is_exact=is_exact,
            exact=ExactSampling.allocate(model.variables, size if is_exact else 0, members, filters),
            is_mixed=mixed_fields > 0,
            mixing=Mixing.allocate(mixed_fields, size, width, filters),
            spectrum=np.zeros(size),
            draws=aligned_zeros(size * steps_at_once, width),
            work=aligned_zeros(WORK_ARRAYS, model.variables, width),
        )


@helper
def prepare_noise(model: Dynamics, ensembles: Array, settings: Array, key: Array, is_first_cycle: bool) -> None:
    """Take each filter's Σ^(1/2) from its settings. Before the first cycle, also draw the noise from N(0, Σ)."""
    if model.structure == NO_NOISE:
        return
    if is_first_cycle:
        fill_normal(open_stream(key, FIRST_NOISE, 0), model.draws, model.size, model.members)
        if model.is_exact:
            _add_up_draws(model, open_stream(key, FIRST_NOISE, 0), 1, 1)
    for f in range(len(ensembles)):
        values = settings[f][model.noise_place :]
        covariance_root(model.roots[f], model.structure, values, model.cosines, model.spectrum)
        if model.is_mixed:  # The correlations follow each variable's sigma.
            correlation_root(model.mixing.roots[f], values[model.size :], model.mixing.matrices)
        if is_first_cycle:
            if model.is_exact:
                find_shift(model.exact.shifts[f], model.exact, 1, ensembles[f][: model.variables], model.members)
            _advance_own_noise(model, ensembles[f][model.variables :], f, 0.0, 0)


@helper
def _add_up_draws(model: Dynamics, stream: Stream, drawn: int, steps: int) -> None:
    """Sum the z of a cycle's steps. The first are ``drawn`` already, and the ``stream`` is at those that follow."""
    total = model.exact.total
    size, width = total.shape
    combine(total, 1.0, model.draws, 0.0, model.draws, size, width)
    for step in range(1, steps):
        z = model.draws[step * size :]
        if step >= drawn:
            z = model.exact.draws
            stream = fill_normal(stream, z, size, model.members)
        combine(total, 1.0, total, 1.0, z, size, width)


@helper
def _find_shifts(
    model: Dynamics, ensembles: Array, settings: Array, status: Array, stream: Stream, drawn: int, steps: int
) -> None:
    """Work out what exact sampling adds to each running filter's z in this cycle."""
    _add_up_draws(model, stream, drawn, steps)
    for f in range(len(ensembles)):
        if status[f] == RUNNING:
            rows = model.variables if settings[f, model.phi_place] == 0 else model.variables + model.size
            find_shift(model.exact.shifts[f], model.exact, steps, ensembles[f][:rows], model.members)


@inlined
def _advance_own_noise(model: Dynamics, noise: Array, f: int, phi: float, step: int) -> None:
    """Advance the noise of the filter f with the z of a step, which is counted from the first in ``model.draws``."""
    z = model.draws[step * model.size :]
    if model.is_exact:
        combine(model.exact.draws, 1.0, z, 1.0, model.exact.shifts[f], model.size, z.shape[1])
        z = model.exact.draws
    if model.is_mixed:
        mix(model.mixing.draws, model.mixing.roots[f], z)
        z = model.mixing.draws
    advance_noise(noise, model.structure, model.roots[f], phi, z)


@helper
def forecast(
    model: Dynamics, ensembles: Array, settings: Array, status: Array, key: Array, cycle: int, steps: int, end: float
) -> None:
    """Take the ``steps`` steps that arrive at the time ``end``, for every running filter, all with the same draws."""
    stream = open_stream(key, MODEL_NOISE, cycle)
    seed, _ = next_bits(open_stream(key, MODEL_SEED, cycle))
    at_once = len(model.draws) // model.size
    for done in range(0, steps, at_once):
        count = min(at_once, steps - done)
        if model.structure != NO_NOISE:
            stream = fill_normal(stream, model.draws, count * model.size, model.members)
        if model.is_exact and done == 0:
            _find_shifts(model, ensembles, settings, status, stream, count, steps)
        for f in range(len(ensembles)):
            noise = ensembles[f][model.variables :]
            phi = settings[f, model.phi_place]
            arrays = (ensembles[f], noise, settings[f][model.model_place :], model.work)
            for step in range(done, done + count):
                if status[f] != RUNNING:
                    break
                if model.structure != NO_NOISE:
                    _advance_own_noise(model, noise, f, phi, step - done)
                t = _time_before(model.clock, end, steps - step)
                if len(model.input_places):
                    put_inputs(model.input_starts, model.input_values, model.input_places, settings[f], t)
                if not call_works(model.step, arrays, (model.members, t, model.dt, seed + np.uint64(step))):
                    status[f] = FAILED


@helper
def put_inputs(starts: Array, values: Array, places: Array, settings: Array, t: float) -> None:
    """Write the inputs that hold at the time t into a settings vector. Their row is found by bisection."""
    row = 0
    beyond = len(starts)
    while beyond - row > 1:
        middle = (row + beyond) // 2
        if starts[middle] <= t:
            row = middle
        else:
            beyond = middle
    for i in range(len(places)):
        settings[places[i]] = values[row, i]


@inlined
def call_works(callee: Callee, arrays: tuple[Array, ...], numbers: tuple[Any, ...]) -> bool:
    """Call a model or an operator. Its referee gets a call that is due for a comparison, and one that fails."""
    if callee.fallback == 0:
        return call_step(callee.address, arrays, numbers) == 0
    callee.countdown[0] -= 1
    if callee.countdown[0] >= 0 and call_step(callee.address, arrays, numbers) == 0:
        return True
    callee.countdown[0] = call_step(callee.fallback, arrays, numbers)
    return callee.countdown[0] >= 0


@kernel
def step_with_noise(
    model: Dynamics, ensemble: Array, settings: Array, phi: float, coloured: Array, times: Array, seeds: Array
) -> bool:
    """Take a step from each of the times, given ``Σ^(1/2) z`` as (steps, members, size). False if the model fails."""
    noise = ensemble[model.variables :]
    gain = math.sqrt(1 - phi * phi)
    for step in range(len(times)):
        for n in range(model.size):
            for member in range(model.members):
                noise[n, member] = phi * noise[n, member] + gain * coloured[step, member, n]
        put_inputs(model.input_starts, model.input_values, model.input_places, settings, times[step])
        arrays = (ensemble, noise, settings[model.model_place :], model.work)
        if not call_works(model.step, arrays, (model.members, times[step], model.dt, seeds[step])):
            return False
    return True


@kernel
def prepare_noise_alone(model: Dynamics, ensembles: Array, settings: Array, key: Array, is_first_cycle: bool) -> None:
    """This is :func:`prepare_noise`, for a filter whose analysis runs in Python."""
    prepare_noise(model, ensembles, settings, key, is_first_cycle)


@kernel
def forecast_alone(
    model: Dynamics, ensembles: Array, settings: Array, status: Array, key: Array, cycle: int, steps: int, end: float
) -> None:
    """This is :func:`forecast`, for a filter whose analysis runs in Python."""
    forecast(model, ensembles, settings, status, key, cycle, steps, end)


@kernel
def noise_of_steps(
    model: Dynamics, ensembles: Array, settings: Array, status: Array, key: Array, cycle: int, out: Array
) -> None:
    """Advance the noise alone as :func:`forecast` would. ``out`` (steps, filters, members, size) gets each step's."""
    stream = open_stream(key, MODEL_NOISE, cycle)
    at_once = len(model.draws) // model.size
    for done in range(0, len(out), at_once):
        count = min(at_once, len(out) - done)
        stream = fill_normal(stream, model.draws, count * model.size, model.members)
        if model.is_exact and done == 0:
            _find_shifts(model, ensembles, settings, status, stream, count, len(out))
        for f in range(len(ensembles)):
            if status[f] != RUNNING:
                continue
            noise = ensembles[f][model.variables :]
            for step in range(count):
                _advance_own_noise(model, noise, f, settings[f, model.phi_place], step)
                for member in range(model.members):
                    for n in range(model.size):
                        out[done + step, f, member, n] = noise[n, member]


@kernel
def free_run(
    model: Dynamics,
    ensembles: Array,
    settings: Array,
    status: Array,
    key: Array,
    first: int,
    steps: Array,
    times: Array,
    out: Array,
) -> None:
    """Run one member from the cycle ``first`` on, and keep its leading variables in ``out`` (cycles, variables)."""
    prepare_noise(model, ensembles, settings, key, first == 0)
    for k in range(len(steps)):
        forecast(model, ensembles, settings, status, key, first + k, steps[k], times[k])
        for n in range(out.shape[1]):
            out[k, n] = ensembles[0, n, 0]
