"""What one window's predictions say about the inner filters: the matrix C and the vector g of an outer update.

For each cycle k, R* is the filters' mean of ``S_j = H P_j Hᵀ + R_j``, and everything is whitened by it. Let y_j be the
whitened anomaly of filter j's forecast mean, and d the whitened mean innovation. Scheffler, Ruiz and Pulido use

    C_ij = Σ_k y_i · y_j                    g_j = Σ_k y_j · d

With D_j the whitened ``S_j - R*``, Fisher scoring of the innovations' likelihood adds what the covariances say:

    C_ij += ½ Σ_k tr(D_i D_j)               g_j += ½ Σ_k tr(D_j (d dᵀ - I))

Any root of R* gives the same C and g, so the Cholesky factor does the whitening. A missing observation, and a filter
that is not used, get zeros, which is the same as leaving them out.
"""

from collections.abc import Callable

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.estimators.interface import Predictions


def information(predictions: Predictions, used: Array, *, with_covariances: bool) -> tuple[Array, Array]:
    """Return C (repeats, filters, filters) and g (repeats, filters), from the filters that the mask ``used`` marks."""
    mean_innovation, anomalies, present = _innovation_and_anomalies(predictions, used)
    terms = _terms_of_variances if predictions.is_diagonal else _terms_of_covariances
    return terms(mean_innovation, anomalies, predictions.covariances, present, used, with_covariances)


def information_by_observation(predictions: Predictions, used: Array, *, with_covariances: bool) -> tuple[Array, Array]:
    """Return each observation's term of C and g with a diagonal R*, as (repeats, observations, filters, ...)."""
    mean_innovation, anomalies, present = _innovation_and_anomalies(predictions, used)
    S = predictions.covariances
    return _terms_of_variances(mean_innovation, anomalies, S, present, used, with_covariances, _products_by_observation)


def _innovation_and_anomalies(predictions: Predictions, used: Array) -> tuple[Array, Array, Array]:
    """Return the mean innovation, the forecast means' anomalies, and a mask (repeats, cycles, observations)."""
    mean_innovation, departures = _mean_and_departures(predictions.innovations, used)
    present = ~np.isnan(mean_innovation)
    anomalies = np.where(present[:, None], -departures, 0.0)  # A higher forecast has a lower innovation.
    return np.where(present, mean_innovation, 0.0), anomalies, present


def _products(of_filters: Array, common: Array) -> tuple[Array, Array]:
    """Return the inner products of (repeats, filters, ...) with itself, and with (repeats, ...)."""
    repeats, filters = of_filters.shape[:2]
    rows = np.ascontiguousarray(of_filters).reshape(repeats, filters, -1)
    return rows @ rows.mT, (rows @ common.reshape(repeats, -1, 1))[..., 0]


def _products_by_observation(of_filters: Array, common: Array) -> tuple[Array, Array]:
    """Return the same of (repeats, filters, cycles, observations), summed over the cycles alone."""
    rows = np.ascontiguousarray(np.moveaxis(of_filters, -1, 1))
    return rows @ rows.mT, (rows @ np.ascontiguousarray(common.mT)[..., None])[..., 0]


def _terms_of_covariances(
    mean_innovation: Array, anomalies: Array, S: Array, present: Array, used: Array, with_covariances: bool
) -> tuple[Array, Array]:
    """Here S is (repeats, filters, cycles, observations, observations)."""
    identity = np.eye(present.shape[-1])
    both_present = present[..., :, None] & present[..., None, :]
    R_star = np.where(both_present, _mean(S, used), identity)
    whitening = np.linalg.inv(np.linalg.cholesky(R_star))  # (repeats, cycles, observations, observations)
    y = (anomalies.swapaxes(1, 2) @ whitening.mT).swapaxes(1, 2)
    d = whitening @ mean_innovation[..., None]
    C, g = _products(y, d)
    if not with_covariances:
        return C, g
    counted = _along_filters(used, S) & both_present[:, None]
    D = whitening[:, None] @ np.where(counted, S - R_star[:, None], 0.0) @ whitening.mT[:, None]
    C_of_covariances, g_of_covariances = _products(D, d @ d.mT - identity)
    return C + C_of_covariances / 2, g + g_of_covariances / 2


def _terms_of_variances(
    mean_innovation: Array,
    anomalies: Array,
    S: Array,
    present: Array,
    used: Array,
    with_covariances: bool,
    products: Callable[[Array, Array], tuple[Array, Array]] = _products,
) -> tuple[Array, Array]:
    """Return the same with the diagonal of S, (repeats, filters, cycles, observations). No matrix is formed."""
    R_star, departures = _mean_and_departures(S, used)
    y = anomalies / np.sqrt(R_star)[:, None]
    d = mean_innovation / np.sqrt(R_star)
    C, g = products(y, d)
    if not with_covariances:
        return C, g
    D = np.where(present[:, None], departures / R_star[:, None], 0.0)
    C_of_covariances, g_of_covariances = products(D, d**2 - 1)
    return C + C_of_covariances / 2, g + g_of_covariances / 2


def _along_filters(used: Array, values: Array) -> Array:
    return used.reshape(used.shape + (1,) * (values.ndim - 2))


def _mean(values: Array, used: Array) -> Array:
    """Average (repeats, filters, ...) over the filters that are used."""
    used = _along_filters(used, values)
    counted = values if used.all() else np.where(used, values, 0.0)
    return counted.sum(axis=1) / used.sum(axis=1)


def _mean_and_departures(values: Array, used: Array) -> tuple[Array, Array]:
    mean = _mean(values, used)
    return mean, np.where(_along_filters(used, values), values - mean[:, None], 0.0)
