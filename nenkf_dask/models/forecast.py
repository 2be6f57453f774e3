"""Move ensembles forward in time with a model and its noise.

An ensemble is a ``(variables + size, width)`` array: the state and below it the noise e, with one column per member.
``width`` is the number of members rounded up to whole vectors; the spare columns are computed and never used.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nenkf_dask.kernels.arrays import Array, aligned_zeros, padded
from nenkf_dask.kernels.jit import kernel, part
from nenkf_dask.kernels.random import FIRST_NOISE, MODEL_NOISE, MODEL_SEED, fill_normal, next_bits, open_stream
from nenkf_dask.models.catalogue import ModelSpec
from nenkf_dask.models.interface import WORK_ARRAYS, call_step
from nenkf_dask.models.noise import advance_noise, covariance_root
from nenkf_dask.models.settings import DIAGONAL, FAILED, NO_NOISE, PHI, RUNNING

_DRAWS_AT_ONCE = 4096  # as many as stay in the processor's first cache while every filter reads them


class Dynamics(NamedTuple):
    """A model with its noise, and the memory to run it in."""

    step: int  # the model's address
    fallback: int  # of the same model in Python, for a step that fails in compiled code; or 0
    size: int  # variables that are forced, observed and scored
    variables: int  # all of them: a two-scale model has fast ones too
    members: int
    dt: float
    structure: int
    first_parameter: int  # of the model, in a settings vector
    cosines: Array
    roots: Array  # (filters + 1, size); the last row is scratch
    draws: Array
    work: Array

    @classmethod
    def allocate(cls, model: ModelSpec, step: Any, members: int, filters: int) -> "Dynamics":
        """Make room for ``filters`` ensembles of ``members``."""
        size, variables, structure, width = model.size, model.variables, model.structure, padded(members)
        cosines = np.array([math.cos(math.tau * k / size) for k in range(size if structure > DIAGONAL else 0)], float)
        draws = aligned_zeros(size * max(1, _DRAWS_AT_ONCE // (size * width)), width)
        roots, work = np.zeros((filters + 1, size)), aligned_zeros(WORK_ARRAYS, variables, width)
        addresses, first = (step.address, getattr(step, "fallback", 0)), model.first_parameter
        return cls(*addresses, size, variables, members, model.dt, structure, first, cosines, roots, draws, work)


@part
def prepare_noise(model: Dynamics, ensembles: Array, settings: Array, key: Array, first_cycle: bool) -> None:
    """Take each filter's Σ^(1/2) from its settings. Before the first cycle, also draw e from N(0, Σ)."""
    if model.structure == NO_NOISE:
        return
    if first_cycle:
        fill_normal(open_stream(key, FIRST_NOISE, 0), model.draws, model.size, model.members)
    for f in range(len(ensembles)):
        covariance_root(model.roots[f], model.structure, settings[f], model.cosines, model.roots[-1])
        if first_cycle:
            advance_noise(ensembles[f][model.variables :], model.structure, model.roots[f], 0.0, model.draws, 0)


@part
def forecast(
    model: Dynamics, ensembles: Array, settings: Array, status: Array, key: Array, cycle: int, steps: int, end: float
) -> None:
    """Take ``steps`` steps that arrive at time ``end``, for every running filter, all with the same draws."""
    stream = open_stream(key, MODEL_NOISE, cycle)
    seed, _ = next_bits(open_stream(key, MODEL_SEED, cycle))
    size, at_once = model.size, len(model.draws) // model.size
    for done in range(0, steps, at_once):
        count = min(at_once, steps - done)
        if model.structure != NO_NOISE:
            stream = fill_normal(stream, model.draws, count * size, model.members)
        for f in range(len(ensembles)):
            state, noise, root = ensembles[f], ensembles[f][model.variables :], model.roots[f]
            arrays = (state, noise, settings[f][model.first_parameter :], model.work)
            for step in range(done, done + count):
                if status[f] != RUNNING:
                    break
                if model.structure != NO_NOISE:
                    advance_noise(noise, model.structure, root, settings[f, PHI], model.draws, (step - done) * size)
                t = end - (steps - step) * model.dt
                numbers = (model.members, t, model.dt, seed + np.uint64(step))
                failed = call_step(model.step, arrays, numbers)
                if failed and (not model.fallback or call_step(model.fallback, arrays, numbers)):
                    status[f] = FAILED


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
    """Run one member through cycles ``first ...`` with no analysis, and keep its leading variables in ``out``."""
    prepare_noise(model, ensembles, settings, key, first == 0)
    for k in range(len(steps)):
        forecast(model, ensembles, settings, status, key, first + k, steps[k], times[k])
        for n in range(out.shape[1]):
            out[k, n] = ensembles[0, n, 0]
