"""The ``[observations]`` table: what is observed, where, and with what errors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.data.space_table import rows_of_coordinates
from nenkf_dask.experiment.document.catalogue import OPERATORS
from nenkf_dask.experiment.document.defaults import DEFAULT_OPERATOR, has_scale, users_operator
from nenkf_dask.experiment.document.faults import fault_in, invalid, missing, no_effect, require_within
from nenkf_dask.experiment.document.fields import field_labels, field_number
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.systems.binding import checked_options
from nenkf_dask.experiment.systems.errors_by_field import ObservedFields
from nenkf_dask.experiment.systems.settings import per_item
from nenkf_dask.methods.calls import BoundFunction
from nenkf_dask.methods.declarations import POSITIVE, Interval
from nenkf_dask.models.input_series import InputSeries, with_inputs
from nenkf_dask.observations.errors import ObservationErrors
from nenkf_dask.observations.interpolated import Interpolation
from nenkf_dask.observations.users_operator import Observer, load_operator
from nenkf_dask.space.interface import OutsideError, Space
from nenkf_dask.space.sphere import Sphere

_REJECT = Interval(lower=1.0, closed_below=True, closed_above=True)  # It may be infinite.
_LEAST_WEIGHT = 1e-6  # of the active cells around a location


@dataclass(frozen=True)
class ObservingNetwork:
    operator: str
    options: dict[str, Any]  # a declared operator's own
    sites: Array  # (observations,): the variable that each one measures, or the output of the operator
    locations: Array | None  # (observations, axes), or None if a user's operator has none
    fields: ObservedFields
    errors: ObservationErrors  # A filter may assume other standard deviations, but it keeps the correlations.
    has_error_factors: bool  # whether each value has an error of its own, which those of ``errors`` multiply
    reject: float  # in predicted standard deviations; infinite if nothing is rejected
    interpolation: Interpolation | None = None
    function: BoundFunction | None = None  # a user's operator
    inputs: InputSeries | None = None  # which that may take
    # A Kalman filter sees the logarithms of log-normal observations and their predictions.
    is_logarithmic: bool = False

    @property
    def count(self) -> int:
        """The count of one cycle's observations includes the missing ones."""
        return len(self.sites)

    @property
    def is_direct(self) -> bool:
        return self.operator == DEFAULT_OPERATOR and self.interpolation is None

    def observer(self) -> Observer:
        """Return the operator, from states (rows, size) to (rows, observations). A user's is loaded now."""
        if self.is_logarithmic:
            in_own_units = replace(self, is_logarithmic=False).observer()
            return lambda x, t, settings: np.log(in_own_units(x, t, settings))
        interpolation = self.interpolation
        if interpolation:
            return lambda x, t, settings: interpolation.observe(x)
        if self.function is None:
            return lambda x, t, settings: OPERATORS[self.operator].observe(x, self.sites, **self.options)
        observe = load_operator(self.function)
        return lambda x, t, settings: observe(x, t, with_inputs(settings, self.inputs, t))[:, self.sites]


def build_network(
    document: Document, space: Space, outputs: int, record: Measurements | None, active: Array | None
) -> ObservingNetwork:
    """Return the network of a complete document, but for a user's function.

    ``outputs`` is how many things can be observed, and ``active`` (size,) marks the variables that the mask leaves.
    """
    table = document["observations"]
    name = table.get("operator", DEFAULT_OPERATOR)
    sites = np.array(record.variables if record else table.get("variables", range(outputs)))
    if sites.max() >= outputs:
        path = "observations.columns" if record else "observations.variables"
        fault = f"variable {sites.max()}, but the model has {outputs}"
        if users_operator(document):
            fault = f"output {sites.max()}, but the operator has {outputs}"
        elif "locations" in table:
            fault = f"location {sites.max()}, but there are {outputs}"
        raise invalid(path, f"names {fault}, numbered from 0.")
    if active is not None and "locations" not in table and not users_operator(document):
        sites = _unmasked(sites, active, table, record)
    fields = _observed_fields(document, space, sites)
    if "error_covariance" in table:
        errors = _correlated_errors(table["error_covariance"], len(sites))
    else:
        errors = _independent_errors(document, fields, record.has_own_errors if record else np.zeros(len(sites), bool))
    reject = table.get("reject", np.inf)
    require_within(_REJECT, "observations.reject", [reject])

    locations = space.location_of(sites) if outputs == space.size else None
    interpolation = None
    if "locations" in table:
        all_locations = _locations(table["locations"], space, outputs)
        locations = all_locations[sites]
        if not users_operator(document):
            interpolation = _interpolation(space, locations, fields, active)
    return ObservingNetwork(
        operator=name,
        options=checked_options(OPERATORS[name], table, "observations") if name in OPERATORS else {},
        sites=sites,
        locations=locations,
        fields=fields,
        errors=errors,
        has_error_factors=record is not None and record.errors is not None,
        reject=reject,
        interpolation=interpolation,
    )


def _unmasked(sites: Array, active: Array, table: Document, record: Measurements | None) -> Array:
    """Return the observed variables. By default a twin observes the active ones, and a masked one may have no value."""
    if record is None and "variables" not in table:
        return sites[active]
    has_values = ~np.isnan(record.values).all(axis=0) if record else True
    at_fault = np.flatnonzero(~active[sites] & has_values)
    if len(at_fault):
        column = f"The column {record.columns[at_fault[0]]!r}" if record else "observations.variables"
        raise InputError(
            f"{column} observes variable {sites[at_fault[0]]}, which space.mask leaves out. Remove that observation, "
            "or check the mask."
        )
    return sites


def _observed_fields(document: Document, space: Space, sites: Array) -> ObservedFields:
    """An observation's field is that of its variable, or the one that is interpolated to its location."""
    table = document["observations"]
    if users_operator(document):
        return ObservedFields(space.fields, len(sites), None)
    if "locations" not in table:
        return ObservedFields(space.fields, len(sites), sites // space.cells)
    if table.get("operator", DEFAULT_OPERATOR) != DEFAULT_OPERATOR:
        raise no_effect("observations.locations", f'with operator = "{table["operator"]}"')
    path = "observations.field"
    if space.fields > 1 and "field" not in table:
        raise missing(path, "Say which field is observed at the locations, by its name or its number from 0.")
    labels = field_labels(document)
    written = table.get("field", 0)
    if isinstance(written, list):
        numbers: Any = [field_number(path, field, labels) for field in written]
    else:
        numbers = field_number(path, written, labels)
    at_locations = per_item(path, numbers, len(table["locations"]), "location").astype(int)
    return ObservedFields(space.fields, len(sites), at_locations[sites])


def _locations(rows: list[Any], space: Space, outputs: int) -> Array:
    locations = rows_of_coordinates("observations.locations", rows)
    axes = space.cell_locations.shape[1]
    if locations.shape != (outputs, axes):
        raise invalid(
            "observations.locations",
            f"should have {outputs:,} rows, one for each output, with {axes} coordinates each, "
            f"as the space has. It has {len(locations):,} rows of {locations.shape[1]}.",
        )
    try:
        space.require_inside(locations)
    except OutsideError as outside:
        raise _outside(locations[outside.row], space) from None
    return locations


def _outside(location: Array, space: Space) -> InputError:
    cells = space.cell_locations
    low, high = ([float(f"{value:.6g}") for value in corner] for corner in (cells.min(axis=0), cells.max(axis=0)))
    order = ""
    if isinstance(space, Sphere):
        order = " The longitude comes first, and an edge is a great circle, which bends toward the pole."
    return fault_in(
        "observations.locations",
        f"{location.tolist()} lies outside the space, whose cells reach from {low} to {high}."
        f"{order} Correct it, or leave it out.",
    )


def _interpolation(space: Space, locations: Array, fields: ObservedFields, active: Array | None) -> Interpolation:
    """Interpolate each observation's field to its row of ``locations`` (observations, axes)."""
    assert fields.numbers is not None
    if len(np.unique(space.cell_locations, axis=0)) < space.cells:
        raise invalid(
            "observations.locations",
            "cannot be interpolated to, since space.coordinates has a point twice. For several "
            "fields, list each point once and set space.fields.",
        )
    try:
        stencil = space.stencil(locations)
    except OutsideError as outside:
        raise _outside(locations[outside.row], space) from None
    weights = stencil.weights
    if active is not None:  # The cells that are left share the weight of the masked ones.
        weights = weights * active[stencil.cells]
        is_ashore = weights.sum(axis=1) < _LEAST_WEIGHT
        if is_ashore.any():
            raise fault_in(
                "observations.locations",
                f"{locations[is_ashore][0].tolist()} lies among cells that space.mask "
                "leaves out. Correct it, or leave it out.",
            )
        weights = weights / weights.sum(axis=1, keepdims=True)
    return Interpolation(stencil.cells + space.cells * fields.numbers[:, None], weights)


def _independent_errors(document: Document, fields: ObservedFields, has_own: Array) -> ObservationErrors:
    """A column that ``has_own`` errors gets a 1, by which those are multiplied."""
    if has_own.all():
        if "error_std" in document["observations"]:
            raise invalid(
                "observations.error_std", "has no effect, since error_columns covers every column. Remove it."
            )
        return ObservationErrors(np.ones(len(has_own)))
    if "error_std" in document["observations"]:
        path = "observations.error_std"
        std = document["observations"]["error_std"]
    elif not (has_scale(document) or "file" in document["observations"]):  # A twin's truth may have a scale.
        return ObservationErrors(np.ones(len(has_own)))
    elif "observation_std" in document["filter"]:
        path = "filter.observation_std"
        std = document["filter"]["observation_std"]
    elif not has_scale(document):
        return ObservationErrors(np.ones(len(has_own)))
    else:
        raise missing("observations.error_std", "Give the standard deviation of the errors.")
    if np.any(np.equal(std, 0)):
        raise invalid(path, "should be greater than 0, not 0. For an exact value, a tiny error such as 1e-8 serves.")
    require_within(POSITIVE, path, np.ravel(std))
    return ObservationErrors(np.where(has_own, 1.0, fields.per_observation(path, std)))


def _correlated_errors(covariance: list[list[float]], count: int) -> ObservationErrors:
    if [len(row) for row in covariance] != [count] * count:
        raise invalid("observations.error_covariance", f"should have {count} rows of {count}, one per observation.")
    matrix = np.array(covariance, float)
    if (matrix != matrix.T).any() or (matrix.diagonal() <= 0).any():
        raise invalid("observations.error_covariance", "should be symmetric, with variances above 0 on its diagonal.")
    std = np.sqrt(matrix.diagonal())
    correlation = matrix / np.outer(std, std)
    np.fill_diagonal(correlation, 1.0)
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise invalid("observations.error_covariance", "is not positive definite. Make the covariances smaller.")
    is_diagonal = np.count_nonzero(correlation) == count
    return ObservationErrors(std, None if is_diagonal else correlation)
