"""The ``[sample]`` table: points at which several settings vary at once, from a Sobol design or from a file.

A grid with k values of each of n settings has kⁿ points. A sample spreads any number of points evenly over all the
ranges, and tries a new value of every setting at every point.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.document.faults import invalid, missing
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.document.validation import refuse_keys
from nenkf_dask.experiment.sweep.adaptive import AdaptiveSample, is_adaptive
from nenkf_dask.experiment.sweep.axis import Axis, require_sweepable
from nenkf_dask.experiment.sweep.comparability import why_incomparable
from nenkf_dask.experiment.sweep.ranges import Span
from nenkf_dask.experiment.sweep.varied_paths import is_count, is_twin, is_written_whole, spelled_as_path
from nenkf_dask.locations import local_path

_BITS = 32


def sobol(points: int, dimensions: int, seed: int) -> Array:
    """Return the first points of a seeded Sobol sequence in the unit cube, as (points, dimensions).

    More points leave the earlier ones as they are. The seed flips the same binary digits of every point, which keeps
    the sequence as even as it is. SciPy's own scrambling could change with its version, and stores have to continue.
    """
    from scipy.stats import qmc  # It is slow to import.

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # A power of 2 is best, and any number will do.
        plain = qmc.Sobol(dimensions, scramble=False, bits=_BITS).random(points)
    flips = np.random.SeedSequence(seed).generate_state(dimensions, np.uint32)
    return ((plain * 2**_BITS).astype(np.uint32) ^ flips) / 2**_BITS


def read_sample(
    document: Document, folder: Path | None, edition: int, columns: Mapping[str, list[float]]
) -> tuple[list[Axis], list[str]]:
    """Return the sample's axes, and any warnings about its file. A store may supply the ``columns`` of its points."""
    doubts: list[str] = []
    if "sample" not in document:
        return [], doubts
    if not columns and "file" in document["sample"]:
        columns, doubts = _from_file(document, folder or Path())
    columns = columns or _from_ranges(document, edition)
    axes = [Axis(path, values, is_sampled=True) for path, values in columns.items()]
    for axis in axes:
        require_sweepable(axis.path, f"sample: {axis.path}")
        reason = why_incomparable(document, axis.path, axis.values, is_twin(document))
        if reason:
            raise InputError(
                f"sample: {axis.path} cannot be sampled, since {reason} and no point would be the best. "
                "Sweep it in [grid], which repeats the whole sample at each of its values.",
                key=axis.path,
            )
    return axes, doubts


def _from_ranges(document: Document, edition: int) -> dict[str, list[float]]:
    table = document["sample"]
    refuse_keys(table, "sample", ("decimal", "encoding"), "without sample.file")
    if "range" not in table:
        raise InputError(
            '[sample] needs a table [sample.range] with entries such as "noise.sigma" = { lower = 1.0, upper = 3.0 }, '
            'or else file = "points.csv".',
            key="sample.range",
        )
    if "points" not in table:
        raise missing("sample.points", "Give the number of points, such as 256.")
    limits.require_runs(table["points"], document["repeats"])
    paths = sorted(table["range"])  # So the order in which they are written changes no point.
    fractions = sobol(table["points"], len(paths), table.get("seed", 0))
    if is_adaptive(document):  # Its last points are stand-ins, and check the ends of the ranges before any run.
        fractions[-1] = 1.0
        fractions[max(table["points"] - 2, AdaptiveSample.of(document, edition).first_points) : -1] = 0.0
    else:
        refuse_keys(table, "sample", ["batch"], 'without sample.design = "adaptive"')
    columns = {}
    for path in table["range"]:
        span = Span.checked(document, "sample.range", path, edition)
        columns[path] = span.sampled_at(fractions[:, paths.index(path)])
    return columns


def _from_file(document: Document, folder: Path) -> tuple[dict[str, list[float]], list[str]]:
    from nenkf_dask.readers.points import read_points  # The readers import pandas, which is slow.

    table = document["sample"]
    refuse_keys(
        table, "sample", ("points", "seed", "range", "design", "batch"), "beside sample.file, which lists the points"
    )
    source = table["file"]
    if isinstance(source, str):
        source = local_path(source, folder)
    points = read_points(source, table.get("decimal"), table.get("encoding"))
    doubts = [f"The column {name!r} of sample.file holds no numbers, and is left out." for name in points.left_out]
    columns: dict[str, list[float]] = {}
    for name, numbers in points.columns:
        path = spelled_as_path(document, name)
        if path in columns:
            raise invalid("sample.file", f"has two columns of {path}. Remove one.")
        values = numbers.tolist()
        may_be_whole = is_count(document, path) or is_written_whole(document, path)
        if may_be_whole and all(value.is_integer() for value in values):
            values = [int(value) for value in values]
        columns[path] = values
    return columns, doubts
