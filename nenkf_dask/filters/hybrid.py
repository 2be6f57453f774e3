"""The hybrid of the ETKF and 3D-Var (Hamill and Snyder 2000; Wang, Hamill, Whitaker and Bishop 2007).

A few members span few directions, and the ETKF corrects the mean only along those. The hybrid blends their covariance P
with a static one, B, by the weight w and the scale s:

    C = (1 - w) P + w s B            mean ← mean + C Hᵀ (H C Hᵀ + I)⁻¹ d

The anomalies are still those of the members' own ETKF. So w = 0 is the ETKF, and w = 1 is 3D-Var.

Let the rows of X be the anomalies of the N members, and the rows of A those of the K static states. Then ``C = Zᵀ Z``
and ``H C Hᵀ = Wᵀ W``, where

    Z = [sqrt((1 - w) / (N - 1)) X;  sqrt(w s / (K - 1)) A]            W = Z Hᵀ

With the singular value decomposition ``W = U diag(g) Vᵀ``, neither C nor B is ever formed:

    mean ← mean + Zᵀ U diag(g / (1 + g²)) Vᵀ d            C ← C - Zᵀ U diag(g² / (1 + g²)) Uᵀ Z

The operator need not be linear. It is applied to the states ``mean + sqrt(s) A``, which lie around the forecast as
errors with the covariance s B would.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.filters import etkf
from nenkf_dask.filters.interface import Filter, FilterState, Update, mean_and_anomalies
from nenkf_dask.filters.localization import Localization, analyse_each_patch
from nenkf_dask.filters.static import STATIC_STATES, StaticStates
from nenkf_dask.methods.declarations import POSITIVE, Interval, Setting


def start(ensemble: Array) -> FilterState:
    """The state is empty. Having one gets the filter asked for its variance at times with no observations too."""
    return {}


def analyse(
    ensemble: Array,
    predicted: Array,
    observed: Array,
    state: FilterState,
    localization: Localization | None,
    static: StaticStates,
    static_weight: float,
    static_scale: float,
) -> Update:
    """Analyse ``ensemble`` (members, size), given ``predicted`` (members, observations) and ``observed``."""
    w = static_weight
    N = len(ensemble)
    K = len(static.anomalies)
    mean, X = mean_and_anomalies(ensemble)
    scaled_A = np.sqrt(static_scale) * static.anomalies
    of_members = np.sqrt((1 - w) / (N - 1))
    of_static = np.sqrt(w / (K - 1))
    Z = np.vstack([of_members * X, of_static * scaled_A])
    variance = np.sum(Z**2, axis=0)
    if len(observed) == 0:
        return Update(ensemble, analysis_variance=variance, members_weight=1 - w)

    predicted_mean, Y = mean_and_anomalies(predicted)
    _, static_Y = mean_and_anomalies(static.observe(mean + scaled_A))
    W = np.vstack([of_members * Y, of_static * static_Y])
    d = observed - predicted_mean

    forecast = np.vstack([mean, variance, Z])
    if localization is None:
        analysis = kalman_update(forecast, W, d)
        members = etkf.analyse(ensemble, predicted, observed)
    else:
        analysis = analyse_each_patch(kalman_update, forecast, W, d, localization, False)
        members = analyse_each_patch(etkf.analyse, ensemble, predicted, observed, localization, False, stacked=True)
    _, new_X = mean_and_anomalies(members)
    return Update(analysis[0] + new_X, predicted_root=W, analysis_variance=analysis[1], members_weight=1 - w)


def kalman_update(forecast: Array, W: Array, d: Array) -> Array:
    """Update the mean and the variance, given W (N + K, observations) and the innovation d (observations,).

    The rows of ``forecast`` (2 + N + K, size) are the mean, the variance and Z, so that a patch takes its columns of
    all three at once. The result has the same rows, with Z unchanged.
    """
    mean = forecast[0]
    variance = forecast[1]
    Z = forecast[2:]
    U, g, Vt = np.linalg.svd(W, full_matrices=False)
    UtZ = U.T @ Z
    increment = (g / (1 + g**2) * (Vt @ d)) @ UtZ
    reduction = (g**2 / (1 + g**2)) @ UtZ**2
    return np.vstack([mean + increment, np.maximum(variance - reduction, 0.0), Z])


HYBRID = Filter(
    name="hybrid",
    analyse=analyse,
    start=start,
    settings=(
        Setting("static_weight", Interval(0.0, 1.0, closed_below=True, closed_above=True), default=0.3),
        Setting("static_scale", POSITIVE, default=0.02),
    ),
    options=(STATIC_STATES,),
    uses_patches=True,
)
