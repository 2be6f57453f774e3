"""What a noise is. Each member carries its own noise e, which follows a first-order autoregression in time:

    e ← φ e + sqrt(1 - φ²) Σ^(1/2) z,        z ~ N(0, I)

A *structure* says what Σ is. The AR(1) coefficient φ and the draws z are the same for all structures.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.calls import BoundFunction
from nenkf_dask.methods.declarations import Interval, Method, Setting
from nenkf_dask.space.interface import Space

PHI = Setting("phi", Interval(-1.0, 1.0, wording="between -1 and 1, both excluded, so that the noise is stationary"))


@dataclass(frozen=True, kw_only=True)
class Noise(Method):
    """A structure, which ``noise.structure`` names. Its settings and options are keys of ``[noise]``.

    ``colour(draws, space, **keys)`` takes standard normal ``draws`` (rows, size), and returns ``Σ^(1/2) z`` for each
    row z. Filters with different settings have common random numbers, so the root has to be continuous in them, as the
    symmetric root is. It also has to exist for any settings within their valid intervals.

    ``fault(space, **keys)`` is for settings that are valid alone but not together. It returns what is wrong with them,
    beginning with a key's name, or nothing. It is not called where an optional setting is left out.
    ``space_fault(space)`` says why the structure does not suit a space, in words that follow its name, or nothing.
    """

    colour: Callable[..., Array]
    fault: Callable[..., str] | None = None
    space_fault: Callable[[Space], str] = lambda space: ""


def advance(noise: Array, coloured: Array, phi: float) -> Array:
    """Return the noise one model step later, given ``coloured = Σ^(1/2) z``. Both are (members, size)."""
    return phi * noise + np.sqrt(1 - phi**2) * coloured


@dataclass(frozen=True)
class BoundNoise:
    """A noise as one experiment has set it up."""

    structure: str
    function: BoundFunction  # the structure's ``colour``
    phi_place: int  # in a settings vector
    space: Space
    active: Array | None = None  # (size,): the variables that get noise, or None for all
    is_exact: bool = False  # whether its draws are sampled exactly

    def has(self, key: str) -> bool:
        """Tell whether the structure is given this setting, which may be an optional one."""
        return any(argument.name == key for argument in self.function.arguments)

    def colour(self, draws: Array, settings: Array) -> Array:
        """Return ``Σ^(1/2) z`` for each row z of ``draws`` (rows, size), with the Σ of a settings vector."""
        keys = self.function.keywords(settings[self.function.places])
        coloured = self.function.load()(draws.copy(), self.space, **keys)
        return coloured if self.active is None else coloured * self.active
