"""The distance between the model's climate and the truth's (Arnold, Moroz and Palmer 2013, Phil. Trans. R. Soc. A 371).

A climate is the distribution of a field's values over all its cells and all times. With the shares p and q that a free
run of the model and the truth have in each bin, Hellinger's distance is

    sqrt(1 - Σ sqrt(p q))

It is 0 for equal climates and 1 for climates that do not overlap. With several fields it is the mean over them.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.declarations import PairedMargin
from nenkf_dask.scores.interface import Score, ScoreOutput

BINS = 50

# A total has these three rows for each field. The first two are counts.
MODEL = 0
TRUTH = 1
CENTRES = 2


@dataclass(frozen=True)
class Bins:
    """Each field has equal bins from the truth's least value to its greatest. Both arrays are (fields, 1)."""

    lower: Array
    width: Array

    @classmethod
    def of_truth(cls, values: Array) -> "Bins":
        """The truth's ``values`` are (cycles, fields, cells). A constant field lies in the middle of a range of 1."""
        lower = values.min(axis=(0, 2))[:, None]
        span = values.max(axis=(0, 2))[:, None] - lower
        return cls(np.where(span > 0, lower, lower - 0.5), np.where(span > 0, span, 1.0) / BINS)

    @property
    def centres(self) -> Array:
        return self.lower + self.width * (np.arange(BINS) + 0.5)

    def counts(self, values: Array) -> Array:
        """Count finite ``values`` (fields, any number), as (fields, BINS). An end's bin takes all beyond it too."""
        numbers = np.clip((values - self.lower) / self.width, 0, BINS - 1).astype(int)
        return np.array([np.bincount(of_field, minlength=BINS) for of_field in numbers])


def _shares(whose: int, totals: Array, cycles: int) -> Array:
    """Turn the totals (filters, fields, 3, BINS) into one climate's shares, as (filters, fields, BINS)."""
    counts = totals[:, :, whose]
    return counts / counts.sum(axis=-1, keepdims=True)


def _distance(totals: Array, cycles: int) -> Array:
    overlap = np.sqrt(_shares(MODEL, totals, cycles) * _shares(TRUTH, totals, cycles)).sum(axis=-1)
    return np.sqrt(np.maximum(1 - overlap, 0.0)).mean(axis=-1)


def _histogram(name: str, description: str, value: partial[Array]) -> ScoreOutput:
    return ScoreOutput(name, description, ("field", "bin"), in_summary=False, value=value)


def _row(row: int, totals: Array, cycles: int) -> Array:
    return totals[:, :, row]


CLIMATE = Score(
    name="climate",
    terms=None,
    needs="truth",
    total_shape=lambda sizes: (sizes.fields, 3, BINS),
    outputs=(
        ScoreOutput(
            "climate_distance",
            "Hellinger distance between the values of a free run and those of the truth",
            better="lower",
            margin=PairedMargin(),
            label="climate distance",
            value=_distance,
        ),
        _histogram("climate_model", "share of a free run's values in the bin", partial(_shares, MODEL)),
        _histogram("climate_truth", "share of the truth's values in the bin", partial(_shares, TRUTH)),
        _histogram("climate_centre", "value at the centre of the bin", partial(_row, CENTRES)),
    ),
)
