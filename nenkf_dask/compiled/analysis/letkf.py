"""The kernel of ``nenkf_dask.filters.localization`` around the ETKF, which is the LETKF.

Each variable gets an ETKF analysis of its own, from the observations near it. Distance is the difference of two
variables' indices, around a ring or along a line. The taper of Gaspari and Cohn (1999) multiplies R⁻¹, so its square
root multiplies the rows of the scaled anomalies S and of the scaled innovation d, which ``etkf.py`` defines. The taper
ends at twice its half-width.
"""

import math
from typing import NamedTuple

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.analysis.etkf import Workspace
from nenkf_dask.compiled.analysis.series import Series, analyse_locally
from nenkf_dask.compiled.jit import helper, inlined
from nenkf_dask.compiled.lanes import load, store
from nenkf_dask.compiled.layout import LANES, aligned_zeros, padded

_MOST_LAYERS = 2  # The state is one layer of rows. If the noise is updated too, it is a second one.


class Neighbourhood(NamedTuple):
    """The observations by variable, and memory for the analysis of one variable."""

    periodic: bool
    order: Array  # (observations,): their numbers, sorted by the variable that they measure
    first: Array  # (size + 1,): the observations of variable n are order[first[n] : first[n + 1]]
    reached: Array  # (size,): whether an observation that is present lay within each variable's reach
    root_of_taper: Array  # (size,), by distance
    scaled: Array  # (observations, width): the tapered rows of S that are near the variable
    innovation: Array  # (observations, LANES): the same rows of d
    anomalies: Array  # (layers, width): those of the variable and of its noise, before the analysis
    new_anomalies: Array  # (layers, width): the same after it
    mean: Array  # (layers,)
    series: Series

    @classmethod
    def allocate(cls, observed: Array, size: int, members: int, periodic: bool) -> "Neighbourhood":
        """Index the observations. ``observed`` (observations,) has the variable that each one measures."""
        order = np.argsort(observed, kind="stable")
        width = padded(members)
        return cls(
            periodic=periodic,
            order=order,
            first=np.searchsorted(observed[order], np.arange(size + 1)),
            reached=np.zeros(size, bool),
            root_of_taper=aligned_zeros(size),
            scaled=aligned_zeros(len(observed), width),
            innovation=aligned_zeros(len(observed), LANES),
            anomalies=aligned_zeros(_MOST_LAYERS, width),
            new_anomalies=aligned_zeros(_MOST_LAYERS, width),
            mean=aligned_zeros(_MOST_LAYERS),
            series=Series.allocate(members),
        )


@inlined
def _gaspari_cohn(z: float) -> float:
    """Return the taper of ``nenkf_dask.space.taper``, at a distance of ``z`` half-widths, which is less than 2."""
    if z <= 1.0:
        return (((-0.25 * z + 0.5) * z + 0.625) * z - 5.0 / 3.0) * z * z + 1.0
    return max(((((z / 12.0 - 0.5) * z + 0.625) * z + 5.0 / 3.0) * z - 5.0) * z + 4.0 - 2.0 / (3.0 * z), 0.0)


@helper
def transform_locally(
    out: Array,
    mean: Array,
    anomalies: Array,
    scaled: Array,
    innovation: Array,
    observations: Array,
    half_width: float,
    near: Neighbourhood,
    work: Workspace,
) -> bool:
    """Move ``mean`` and put the new anomalies in ``out``, one variable at a time. Returns whether it worked.

    ``mean`` is (layers * size,), and ``anomalies`` and ``out`` are (layers * size, width): the state, and perhaps its
    noise below it. ``scaled`` is S and ``innovation`` is d, with a row for each of the ``observations``.
    """
    size = len(near.root_of_taper)
    width = anomalies.shape[1]
    layers = len(mean) // size
    local_mean = near.mean[:layers]

    reach = 0  # It becomes the first distance that is out of reach.
    while reach < size and reach < 2.0 * half_width:
        near.root_of_taper[reach] = math.sqrt(_gaspari_cohn(reach / half_width))
        reach += 1

    for n in range(size):
        # So many variables lie on either side of this one. On a ring, each counts on the side where it is nearer.
        if near.periodic:
            behind = (size - 1) // 2
            ahead = size // 2
        else:
            behind = n
            ahead = size - 1 - n

        # Gather the tapered rows of S and d of the observations within reach.
        count = 0
        is_reached = False
        for offset in range(-min(behind, reach - 1), min(ahead, reach - 1) + 1):
            variable = n + offset
            if variable < 0:
                variable += size
            elif variable >= size:
                variable -= size
            weight = near.root_of_taper[abs(offset)]
            for position in range(near.first[variable], near.first[variable + 1]):
                observation = near.order[position]
                is_reached = is_reached or (weight > 0.0 and not math.isnan(observations[observation]))
                for j in range(0, width, LANES):
                    store(near.scaled, count, j, weight * load(scaled, observation, j))
                store(near.innovation, count, 0, weight * load(innovation, observation, 0))
                count += 1
        near.reached[n] = is_reached

        # Copy the variable and its noise out of the ensemble, analyse them, and copy them back.
        for layer in range(layers):
            local_mean[layer] = mean[layer * size + n]
            for j in range(0, width, LANES):
                store(near.anomalies, layer, j, load(anomalies, layer * size + n, j))
        if count and not analyse_locally(
            near.new_anomalies, local_mean, near.anomalies, near.scaled, near.innovation, count, work, near.series
        ):
            return False
        result = near.new_anomalies if count else near.anomalies
        for layer in range(layers):
            mean[layer * size + n] = local_mean[layer]
            for j in range(0, width, LANES):
                store(out, layer * size + n, j, load(result, layer, j))
    return True
