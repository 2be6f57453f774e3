"""Take trial steps with a user's model, to see that it runs and that it keeps its members apart.

A function that was written for one state vector accepts an ensemble without complaint: its ``x[0]`` is then the first
member and not the first variable. Two experiments expose that, and whatever else mixes the rows of ``x``:

- Nudge one member. No other member's new state may move.
- Reorder the members. Their new states must come in the new order.
"""

import shutil
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError, NotInstalledError
from nenkf_dask.methods.calls import explain
from nenkf_dask.methods.trial_site import raise_if_not_installed
from nenkf_dask.models.input_series import with_inputs
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.models.program import ProgramFolder
from nenkf_dask.models.program_protocol import ProgramError, ProgramTimeoutError

# (x, forcing, seed) -> the new x, all arrays of shape (rows, size)
TrialStep = Callable[[Array, Array, int], Array]

_NUDGE = 1e-6  # Relative to a variable's scale. It is small, so that a model's own random draws stay the same.
_TOLERATED_RESPONSE = 0.01  # of the nudged member's. An adaptive solver couples its rows by less than that.
_ROUNDING = 1e-13
_SINGLE_PRECISION = 1e-6


def _rows(size: int) -> int:
    """A trial has a few rows, but never as many as there are variables, since a square array hides a transposed one."""
    return 5 if size == 3 else 3


def _scale(mean: Array, std: Array) -> Array:
    """Say how much each variable may be expected to vary."""
    return np.where(std > 0, std, np.where(mean != 0, 0.1 * abs(mean), 0.1))


def states_near(mean: Array, std: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw states and a small forcing (rows, size). They lie above the mean, so that what is positive stays so."""
    shape = (_rows(len(mean)), len(mean))
    scale = _scale(mean, std)
    return mean + scale * rng.uniform(0.05, 0.5, shape), scale * rng.uniform(0.0, 0.01, shape)


def trial_step(model: BoundModel, t: float, settings: Array) -> TrialStep:
    """Return one step of a model or a program from the time t, with one filter's settings vector."""
    program = model.program
    if program:

        def call(x: Array, forcing: Array, seed: int) -> Array:
            keys = model.program_keys(settings, np.array([t]), seed)
            return ProgramFolder(program).advance(x, forcing[None] if program.has_noise else None, keys)

        return call
    step = model.numpy_step()
    values = with_inputs(settings, model.inputs, t)[model.function.places]
    return lambda x, forcing, seed: step(x, forcing, t, model.dt, values, seed)


def require_installed(executable: str) -> None:
    """Raise NotInstalledError unless this host has a program, on its PATH or at an absolute path."""
    if shutil.which(executable) is None:
        raise NotInstalledError(no_such_program(executable))


def no_such_program(executable: str) -> str:
    return (
        f"there is no program {executable!r}, beside the experiment file or on the PATH. Each word of the command is "
        "an item of its own. If the program has to be compiled, do that first."
    )


def writes_down_its_path(model: BoundModel, state: Array, t: float, settings: Array) -> bool:
    """Tell whether a program's step from ``state`` (size,) leaves the path of its folder in one of its files."""
    assert model.program is not None
    folder = ProgramFolder(model.program)
    forcing = np.zeros((1, 1, model.size)) if model.program.has_noise else None
    try:
        folder.advance(state[None], forcing, model.program_keys(settings, np.array([t]), 0))
    except ProgramError:
        return False
    return folder.holds_its_own_path()


def first_step_failure(model: BoundModel, state: Array, t: float, settings: Array) -> str:
    """Say why one step from ``state`` (size,) fails. It is empty if the step works."""
    x = np.tile(state, (_rows(model.size), 1))
    try:
        trial_step(model, t, settings)(x, np.zeros_like(x), 0)
    except ProgramTimeoutError as error:  # Trying it at other points would take as long again.
        raise InputError(f"The model fails at its first step. {error}", key="model.timeout") from None
    except ProgramError as error:
        return str(error)
    except (Exception, SystemExit) as error:
        raise_if_not_installed(error)
        if not model.per_member and _works_per_member(model, x, t, settings):
            return f"{explain(error, model.function).rstrip('.')}. It does work on one state vector. {_fix(model)}"
        return explain(error, model.function)
    return ""


def _works_per_member(model: BoundModel, x: Array, t: float, settings: Array) -> bool:
    try:
        trial_step(replace(model, per_member=True), t, settings)(x, np.zeros_like(x), 0)
    except (Exception, SystemExit):
        return False
    return True


def _fix(model: BoundModel) -> str:
    fix = "x has a row for each member, so variable 0 is x[:, 0], and np.roll, sum and mean need axis=1."
    if code := model.function.user_code:
        fix += (
            " To have the function called with one state vector at a time, "
            f"add the line `{code.function}.per_member = True` below it."
        )
    return fix


def mixed_members(model: BoundModel, mean: Array, std: Array, t: float, settings: Array) -> str:
    """Return the refusal of a model that mixes members near ``mean`` (size,). It is empty if none is seen to."""
    code = model.function.user_code
    owner = model.program or code
    if owner and (owner.per_member or owner.coupled_members):
        return ""
    x, forcing = states_near(mean, std, np.random.default_rng(0))
    try:
        with np.errstate(all="ignore"):
            sign = _sign_of_mixing(trial_step(model, t, settings), x, forcing, _scale(mean, std))
    except (Exception, SystemExit):  # These states are outside the model's domain, which shows nothing.
        return ""
    if not sign:
        return ""
    if model.program:
        return (
            f"The program mixes the members of the ensemble: {sign}. state.in holds one member after another, so a "
            "Fortran array is x(size, members). If they are coupled on purpose, set model.coupled_members = true."
        )
    refusal = f"{code.function if code else model.name} mixes the members of the ensemble: {sign}. {_fix(model)}"
    if code:
        refusal += f" If the members are coupled on purpose, add `{code.function}.coupled_members = True` instead."
    return refusal


def _sign_of_mixing(step: TrialStep, x: Array, forcing: Array, scale: Array) -> str:
    new = step(x, forcing, 0)
    if not np.array_equal(new, step(x, forcing, 0), equal_nan=True):
        return ""  # The model has randomness that we cannot seed, so no two steps can be compared.
    for member in range(len(x)):
        nudge = np.zeros_like(x)
        nudge[member] = _NUDGE * scale
        # The first response leaves out the nudge itself, which a short step hands on nearly unchanged.
        responses = (step(x + nudge, forcing, 0) - new - nudge, step(x, forcing + nudge, 0) - new)
        for response in responses:
            own_response = np.max(abs(response[member]) / scale, initial=0, where=np.isfinite(response[member]))
            moved = abs(response) > _TOLERATED_RESPONSE * own_response * scale + _ROUNDING * (abs(new) + scale)
            moved[member] = False
            if moved.any():
                return f"a change to row {member} also changed row {np.argwhere(moved)[0, 0]}"
    draws_at_random = not np.array_equal(new, step(x, forcing, 1), equal_nan=True)
    if draws_at_random:
        return ""  # Each row has its own draws, so the order of the rows may matter.
    order = np.roll(np.arange(len(x)), 1)
    difference = step(x[order], forcing[order], 0) - new[order]
    if (abs(difference) > _SINGLE_PRECISION * (abs(new[order]) + scale)).any():
        return "what it does to a row depends on the row's place"
    return ""
