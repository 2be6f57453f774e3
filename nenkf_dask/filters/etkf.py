"""The ensemble transform Kalman filter, with the symmetric square root (Hunt, Kostelich and Szunyogh 2007).

Let the rows of X and Y be the N members' anomalies, of the state and of the predicted observations, and let d be the
innovation. With ``A = (N - 1) I + Y Yᵀ``, the mean moves by the weights w and the anomalies are transformed by T:

    w = A⁻¹ Y d            T = sqrt(N - 1) A^(-1/2)            new members = mean + (w + T) X

The singular value decomposition ``Y = U diag(s) Vᵀ`` gives both without forming A, which would be large with many
members: A has the eigenvalues ``N - 1 + s²`` along the columns of U, and ``N - 1`` in all other directions.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.filters.interface import Filter, as_row, mean_and_anomalies


def analyse(ensemble: Array, predicted: Array, observed: Array) -> Array:
    """Return the new ensemble (..., members, size), from ``predicted`` (..., members, observations)."""
    N = ensemble.shape[-2]
    mean, X = mean_and_anomalies(ensemble)
    predicted_mean, Y = mean_and_anomalies(predicted)
    innovation = as_row(observed - predicted_mean)

    U, s, Vt = np.linalg.svd(Y, full_matrices=False)
    s = as_row(s)
    eigenvalues = N - 1 + s**2
    weights = (s / eigenvalues * (innovation @ Vt.mT)) @ U.mT
    shrinkage = 1 - np.sqrt((N - 1) / eigenvalues)  # T = I - U diag(shrinkage) Uᵀ
    return as_row(mean) + weights @ X + X - (U * shrinkage) @ (U.mT @ X)


ETKF = Filter(name="etkf", analyse=analyse, stacked=True, plain=True)
