"""Gaussian observation errors, with the covariance ``R = D C D``: standard deviations D and a correlation matrix C."""

from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array


@dataclass(frozen=True)
class ObservationErrors:
    std: Array  # (observations,), or (cycles, observations) for several times
    correlation: Array | None = None  # (observations, observations), or None for independent errors

    def at(self, row: int) -> "ObservationErrors":
        """Select the errors of one of several times."""
        return ObservationErrors(self.std[row], self.correlation)

    def of(self, present: Array) -> "ObservationErrors":
        """Select the errors of the observations that the mask ``present`` marks."""
        if self.correlation is None:
            return ObservationErrors(self.std[present])
        return ObservationErrors(self.std[present], self.correlation[np.ix_(present, present)])

    def covariance(self) -> Array:
        """Return R, as (observations, observations)."""
        if self.correlation is None:
            return np.diag(self.std**2)
        return np.outer(self.std, self.std) * self.correlation

    def log_determinant(self) -> float:
        of_correlation = 0.0 if self.correlation is None else np.linalg.slogdet(self.correlation).logabsdet
        return float(2 * np.log(self.std).sum() + of_correlation)

    def whiten(self, values: Array) -> Array:
        """Multiply ``values`` (..., observations) by a root of R⁻¹, after which their errors are N(0, I)."""
        scaled = values / self.std
        if self.correlation is None:
            return scaled
        return np.linalg.solve(np.linalg.cholesky(self.correlation), scaled.T).T

    def unwhiten(self, values: Array) -> Array:
        """Take ``values`` (..., observations) back to the observations' own units."""
        if self.correlation is not None:
            values = values @ np.linalg.cholesky(self.correlation).T
        return values * self.std

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw ``count`` independent errors, as (count, observations)."""
        return self.unwhiten(rng.standard_normal((count, len(self.std))))
