"""The ETKF with an inflation that it learns from the innovations (Miyoshi 2011, Mon. Wea. Rev. 139).

The forecast's covariance P is multiplied by λ before the analysis. With p observations whose errors are N(0, I), the
innovation d then has ``E[dᵀd] = λ tr(H P Hᵀ) + p``. So each time gives one noisy measurement of λ:

    λ_o = (dᵀd - p) / tr(H P Hᵀ)            with the variance            v_o = (2 / p) (λ + p / tr(H P Hᵀ))²

A scalar Kalman filter takes it in. Its own variance ``v = inflation_std²`` is held fixed, so that λ can go on changing:

    λ ← λ + v / (v + v_o) (λ_o - λ)

There is one λ for the whole state, also with localization, and it is kept at 1 or above. The filter's state is √λ, the
factor of the anomalies, as ``filter.inflation`` is.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.filters import etkf
from nenkf_dask.filters.inflation import inflate
from nenkf_dask.filters.interface import Filter, FilterState, Update, mean_and_anomalies
from nenkf_dask.filters.localization import Localization, analyse_each_patch
from nenkf_dask.methods.declarations import NOT_NEGATIVE, Output, Setting


def start(ensemble: Array) -> dict[str, float]:
    return {"learned_inflation": 1.0}


def analyse(
    ensemble: Array,
    predicted: Array,
    observed: Array,
    state: FilterState,
    localization: Localization | None,
    inflation_std: float,
) -> Update:
    """Inflate ``ensemble`` (members, size) and ``predicted`` (members, observations), analyse them, and learn."""
    if len(observed) == 0:
        return Update(ensemble, state)
    N, size = ensemble.shape
    inflation = float(state["learned_inflation"])
    predicted_mean, Y = mean_and_anomalies(predicted)
    inflated_predicted = predicted_mean + inflation * Y

    if localization is None:
        new = etkf.analyse(inflate(ensemble, inflation, np.ones(size, bool)), inflated_predicted, observed)
    else:
        inflated = inflate(ensemble, inflation, localization.reached)
        new = analyse_each_patch(
            etkf.analyse, inflated, inflated_predicted, observed, localization, False, stacked=True
        )

    factor = learn(inflation**2, observed - predicted_mean, np.sum(Y**2) / (N - 1), inflation_std**2)
    return Update(new, {"learned_inflation": np.sqrt(factor)}, predicted_root=inflation * Y / np.sqrt(N - 1))


def learn(factor: float, innovation: Array, trace: float, variance: float) -> float:
    """Return the next λ, given the innovation (observations,) and the ``trace`` of H P Hᵀ before inflation."""
    if trace == 0:  # Members that agree say nothing of λ.
        return factor
    p = len(innovation)
    measured = (innovation @ innovation - p) / trace
    measurement_variance = 2 / p * (factor + p / trace) ** 2
    gain = variance / (variance + measurement_variance)
    return max(factor + gain * (measured - factor), 1.0)


ETKF_ADAPTIVE = Filter(
    name="etkf-adaptive",
    analyse=analyse,
    start=start,
    settings=(Setting("inflation_std", NOT_NEGATIVE, default=0.15),),
    outputs=(Output("learned_inflation", "factor of the forecast's anomalies after the last analysis"),),
)
