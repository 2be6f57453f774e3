"""The kernel of ``nenkf_dask.observations``.

It compares an ensemble of N members with the observations y. The predicted observations have the mean ȳ and the
anomalies Y, with a column for each member. The analysis takes S and d, and the outer filter of a nested estimate takes
the innovation's covariance:

    S = R^(-1/2) Y / sqrt(N - 1)        d = R^(-1/2) (y - ȳ)        H P Hᵀ + R = Y Yᵀ / (N - 1) + R

``R = D C D``, where the diagonal D holds the ``errors``, which are the standard deviations that a filter assumes, and C
is a correlation matrix, or I. A missing observation (NaN) keeps its row, with zeros in S and d and no correlation with
the others, which is the same as leaving it out.
"""

import math
from typing import NamedTuple

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.forecast import Callee
from nenkf_dask.compiled.jit import helper
from nenkf_dask.compiled.lanes import load, splat, store
from nenkf_dask.compiled.layout import LANES, aligned_zeros, kernel_ready, padded
from nenkf_dask.compiled.linalg import dot_rows, factorize, multiply, transpose, whiten

_LOG_TWO_PI = math.log(2 * math.pi)


class Network(NamedTuple):
    """What is observed, and memory for the comparison."""

    operator: Callee  # Its address is 0 for direct observations, and where Python applies it before the kernel runs.
    observed: Array  # (observations,): the variable that each one measures, or with an operator the row of its result
    correlation: Array  # (observations, observations): C. It has no rows if the errors are independent.
    factor: Array  # (observations, observations): the factors of C, with the missing observations uncorrelated
    scaled: Array  # (observations, width): S, where width is the number of members, padded to whole vectors
    innovation: Array  # (observations, LANES): d, in the first column
    transposed: Array  # (members, observations): Yᵀ. It has no rows if only the variances of H P Hᵀ are wanted.

    @classmethod
    def allocate(cls, observed: Array, correlation: Array | None, members: int, full_covariance: bool) -> "Network":
        """Make room for one ensemble's comparison. With ``full_covariance``, :func:`predict` gives all of H P Hᵀ."""
        count = len(observed)
        if correlation is None:
            correlation = np.zeros((0, 0))
        return cls(
            operator=Callee.of(None),
            observed=kernel_ready(observed, np.intp),
            correlation=kernel_ready(correlation),
            factor=aligned_zeros(len(correlation), padded(count)),
            scaled=aligned_zeros(count, padded(members)),
            innovation=aligned_zeros(count, LANES),
            transposed=aligned_zeros(members if full_covariance else 0, padded(count)),
        )


@helper
def factorize_correlation(network: Network, observations: Array) -> float:
    """Factorize C for one cycle's ``observations`` (observations,), and return its log-determinant."""
    count = len(network.correlation)
    for i in range(count):
        for k in range(count):
            missing = math.isnan(observations[i]) or math.isnan(observations[k])
            network.factor[i, k] = 0.0 if missing and i != k else network.correlation[i, k]
    return factorize(network.factor, network.factor, count)


@helper
def observes_all(network: Network, observations: Array) -> bool:
    """Tell whether observation n is of variable n and present, for every n, and the errors are independent."""
    for n in range(len(observations)):
        if network.observed[n] != n or math.isnan(observations[n]):
            return False
    return len(network.correlation) == 0


@helper
def clear_unused(predicted: Array, members: int, observations: Array) -> None:
    """Put zeros in an operator's result (observations, width) where NaN is no fault: it may be anything there."""
    for i in range(len(observations)):
        for j in range(predicted.shape[1]):
            is_unused = j >= members or math.isnan(observations[i])
            if is_unused and not math.isfinite(predicted[i, j]):
                predicted[i, j] = 0.0


@helper
def compare(network: Network, mean: Array, anomalies: Array, members: int, observations: Array, errors: Array) -> float:
    """Fill S and d, from the ``mean`` (rows,) and ``anomalies`` (rows, width) of the state or the operator's result.

    Returns ``log det(2 π D²)`` over the observations that are present.
    """
    count, width = network.scaled.shape
    scale = 1.0 / math.sqrt(members - 1.0)
    log_determinant = 0.0
    last_error = 1.0
    last_term = _LOG_TWO_PI  # log(2 π last_error²)
    for i in range(count):
        variable = network.observed[i]
        present = not math.isnan(observations[i])
        weight = 1.0 / errors[i] if present else 0.0
        for j in range(0, width, LANES):
            store(network.scaled, i, j, (weight * scale) * load(anomalies, variable, j))
        innovation = weight * (observations[i] - mean[variable]) if present else 0.0
        store(network.innovation, i, 0, splat(innovation))
        if present:
            if errors[i] != last_error:  # Equal errors, which are the usual case, share one logarithm.
                last_error = errors[i]
                last_term = _LOG_TWO_PI + 2.0 * math.log(errors[i])
            log_determinant += last_term
    if len(network.correlation):
        whiten(network.factor, network.scaled, count, width)
        whiten(network.factor, network.innovation, count, network.innovation.shape[1])
    return log_determinant


@helper
def predict(network: Network, anomalies: Array, members: int, errors: Array, covariance: Array) -> None:
    """Put ``H P Hᵀ + R`` in ``covariance``, which is a matrix with padded rows, or one column for the variances alone.

    It borrows the memory of S, so it has to be called before :func:`compare`.
    """
    count, width = network.scaled.shape
    is_matrix = covariance.shape[1] > 1
    predicted = network.scaled  # Y
    for i in range(count):
        for j in range(0, width, LANES):
            store(predicted, i, j, load(anomalies, network.observed[i], j))

    # First H P Hᵀ, or only its diagonal.
    if len(network.transposed):
        transpose(network.transposed, predicted, count, members)
        multiply(covariance, predicted, network.transposed, count, members, count, 1.0 / (members - 1.0))
    else:
        for i in range(count):
            for k in range(covariance.shape[1]):
                covariance[i, k] = 0.0
            diagonal = i if is_matrix else 0
            covariance[i, diagonal] = dot_rows(predicted, i, predicted, i) / (members - 1.0)

    # Then add R.
    for i in range(count):
        diagonal = i if is_matrix else 0
        covariance[i, diagonal] += errors[i] * errors[i]
        for k in range(len(network.correlation)):
            if k != i:
                covariance[i, k] += errors[i] * network.correlation[i, k] * errors[k]
