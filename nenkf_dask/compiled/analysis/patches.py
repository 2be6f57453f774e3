"""The kernel of ``nenkf_dask.filters.localization.analyse_each_patch`` around the ETKF, in any space.

``letkf.py`` is the same for a ring or a line within the compiled cycle. This one is called from the NumPy cycle, and is
given each patch's neighbours. S and d are those of ``etkf.py``.
"""

import math
from typing import NamedTuple

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.analysis.etkf import Workspace
from nenkf_dask.compiled.analysis.series import Series, analyse_locally
from nenkf_dask.compiled.jit import kernel
from nenkf_dask.compiled.lanes import load, splat, store
from nenkf_dask.compiled.layout import LANES, aligned_zeros, kernel_ready, padded
from nenkf_dask.filters.localization import Localization

# The kernel forms S Sᵀ, which loses twice the digits that NumPy's singular values do. Beyond this it is not used.
_LARGEST_SQUARE = 1e7


class Rows(NamedTuple):
    """Lists of indices. Those of patch p are ``indices[starts[p] : starts[p + 1]]``."""

    starts: Array
    indices: Array


class AnalysisArrays(NamedTuple):
    """The arrays of one analysis: the whole one, or that of a patch."""

    mean: Array  # (columns,)
    anomalies: Array  # (columns, width)
    scaled: Array  # (observations, width): S
    innovation: Array  # (observations, LANES): d, in the first column

    @classmethod
    def allocate(cls, columns: int, observations: int, members: int) -> "AnalysisArrays":
        width = padded(members)
        return cls(
            mean=aligned_zeros(columns),
            anomalies=aligned_zeros(columns, width),
            scaled=aligned_zeros(observations, width),
            innovation=aligned_zeros(observations, LANES),
        )


def letkf(ensemble: Array, predicted: Array, observed: Array, localization: Localization) -> Array | None:
    """Return the new ensemble (members, columns), or None if the observations are too precise for this kernel."""
    members, count = predicted.shape
    whole = AnalysisArrays.allocate(ensemble.shape[1], count, members)
    whole.mean[:] = ensemble.mean(axis=0)
    whole.anomalies[:, :members] = (ensemble - whole.mean).T
    predicted_mean = predicted.mean(axis=0)
    whole.scaled[:, :members] = (predicted - predicted_mean).T / math.sqrt(members - 1)
    whole.innovation[:, 0] = observed - predicted_mean
    if max(whole.scaled.max(), -whole.scaled.min()) ** 2 * members > _LARGEST_SQUARE:
        return None

    patches = localization.patches
    taper = localization.taper
    columns = Rows(kernel_ready(patches.starts, np.intp), kernel_ready(patches.columns, np.intp))
    near = Rows(kernel_ready(taper.indptr, np.intp), kernel_ready(taper.indices, np.intp))
    most_columns = int(np.diff(columns.starts).max())
    most_near = max(1, int(np.diff(near.starts).max()))
    local = AnalysisArrays.allocate(most_columns, most_near, members)
    work = Workspace.allocate(members, most_near, most_columns)
    new_anomalies = np.zeros_like(local.anomalies)
    if not _transform_patches(whole, columns, near, taper.data, local, new_anomalies, work, Series.allocate(members)):
        return None
    return whole.mean + whole.anomalies[:, :members].T


@kernel
def _transform_patches(
    whole: AnalysisArrays,
    columns: Rows,
    near: Rows,
    weights: Array,
    local: AnalysisArrays,
    new_anomalies: Array,
    work: Workspace,
    series: Series,
) -> bool:
    """Turn the whole mean and anomalies into those of the analysis, in place. Returns whether it worked."""
    width = whole.anomalies.shape[1]
    for patch in range(len(near.starts) - 1):
        count = near.starts[patch + 1] - near.starts[patch]
        if count == 0:
            continue
        for i in range(count):
            entry = near.starts[patch] + i
            observation = near.indices[entry]
            root_of_weight = math.sqrt(weights[entry])
            for j in range(0, width, LANES):
                store(local.scaled, i, j, root_of_weight * load(whole.scaled, observation, j))
            store(local.innovation, i, 0, splat(root_of_weight * whole.innovation[observation, 0]))

        own_columns = columns.indices[columns.starts[patch] : columns.starts[patch + 1]]
        mean = local.mean[: len(own_columns)]
        for i, column in enumerate(own_columns):
            mean[i] = whole.mean[column]
            for j in range(0, width, LANES):
                store(local.anomalies, i, j, load(whole.anomalies, column, j))

        if not analyse_locally(
            new_anomalies, mean, local.anomalies, local.scaled, local.innovation, count, work, series
        ):
            return False
        for i, column in enumerate(own_columns):
            whole.mean[column] = mean[i]
            for j in range(0, width, LANES):
                store(whole.anomalies, column, j, load(new_anomalies, i, j))
    return True
