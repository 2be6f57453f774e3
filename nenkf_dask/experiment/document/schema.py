"""The keys of an experiment file and their types. The keys of methods come from their declarations.

None means "not written". ``defaults`` fills in the defaults that depend on other settings. The ranges of continuous
settings are checked by ``settings``, which sees swept and estimated values too.
"""

from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, WrapValidator, create_model
from pydantic_core import PydanticCustomError

from nenkf_dask.estimators.distributions import FAMILIES
from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.document.catalogue import DISTRIBUTIONS, ESTIMATE_METHODS, NOISES, OPERATORS, SCORES
from nenkf_dask.methods.declarations import Method

# The rules by which an experiment is read. A store keeps the edition that it was begun with, and is continued under it,
# so that runs of two meanings never meet. Stores of formats 1 and 2 have edition 2.
# ``store/editions.py`` lists the changes.
EDITION = 3


def _expects(what: str) -> WrapValidator:
    def validate(value: Any, handler: Callable[[Any], Any]) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise PydanticCustomError("expected", "Input should be {what}", {"what": what}) from None

    return WrapValidator(validate)


def _distinct_names(names: list[str]) -> list[str]:
    if len(set(names)) < len(names) or not all(name.strip() and name.isprintable() for name in names):
        raise ValueError("The names should be distinct, and each a line of text.")
    return names


Number = Annotated[float, Field(allow_inf_nan=False)]
Numbers = Annotated[Number | Annotated[list[Number], Field(min_length=1)], _expects("a number or a list of numbers")]
NumberAsWritten = Annotated[int | Number, _expects("a number")]  # A whole one stays whole.
Index = Annotated[int, Field(ge=0)]
Variable = Annotated[Index | str, _expects("a variable's number from 0, or its name")]
Count = Annotated[int, Field(ge=1)]
Names = Annotated[list[str], Field(min_length=1), AfterValidator(_distinct_names)]
NumbersOrFile = Annotated[Numbers | str, _expects("a number, a list of numbers or a file's name")]
Limits = Annotated[float | list[float] | str, _expects("a number, a list of numbers or a file's name")]  # may be inf
Locations = Annotated[
    Annotated[list[list[Number] | Number], Field(min_length=1)] | str,
    _expects("a list of rows of coordinates, or a file's name"),
]

NoiseName: Any = Literal[tuple(NOISES)]
EstimatorName: Any = Literal[tuple(ESTIMATE_METHODS)]
PriorName: Any = Literal[("normal", "lognormal", *FAMILIES)]


class TomlTable(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


def _with_keys_of(methods: Iterable[Method], table: type[TomlTable]) -> Any:
    fields: dict[str, Any] = {}
    for method in methods:
        fields |= {
            key.name: ((NumbersOrFile if key.name == "sigma" else Numbers) | None, None) for key in method.settings
        }
        fields |= {option.name: (option.kind | None, None) for option in method.options}
    return create_model(table.__name__, __base__=table, **fields)


class ModelTable(TomlTable):
    """Any further key of ``[model]`` or ``[truth.model]`` is a parameter of the model."""

    model_config = ConfigDict(extra="allow")

    name: Annotated[str | Callable[..., Any], _expects('a model\'s name, "file.py:step" or a function')] | None = None
    size: Annotated[int, Field(ge=1, le=limits.SIZE)] | None = None
    dt: Annotated[Number, Field(gt=0)] | None = None
    time_unit: str | None = None


class ProgramTable(TomlTable):
    """A model whose name is ``command`` has these further keys."""

    command: Annotated[
        Annotated[list[Annotated[str, Field(pattern=r"^[^\x00]*$")]], Field(min_length=1)],
        _expects('a list of words, such as ["./model.exe", "--fast"]'),
    ]
    files: list[str] = []
    timeout: Annotated[float, Field(gt=0)] = 600.0
    per_member: bool = False
    coupled_members: bool = False


class SpaceTable(TomlTable):
    shape: Annotated[list[Count], Field(min_length=1, max_length=3)] | None = None
    periodic: Annotated[bool | list[bool], _expects("true, false or a list of them")] | None = None
    spacing: Numbers | None = None
    fields: Annotated[Count | Names, _expects('a count, or distinct names such as ["temp", "salt"]')] | None = None
    coordinates: Locations | None = None
    sphere: bool | None = None
    mask: Annotated[list[Any] | str, _expects("a list with a number for each cell, or a file's name")] | None = None


class StateTable(TomlTable):
    names: Annotated[list[Annotated[str, Field(min_length=1)]], Field(min_length=1)] | None = None
    reset: Annotated[list[Variable], Field(min_length=1)] | None = None


class _NoiseTable(TomlTable):
    structure: NoiseName | None = None
    phi: Number | None = None
    sampling: Literal["random", "exact"] | None = None


NoiseTable = _with_keys_of(NOISES.values(), _NoiseTable)


class TruthTable(TomlTable):
    model: ModelTable | None = None
    noise: NoiseTable | None = None  # type: ignore[valid-type]
    shared: bool | None = None
    spinup_time: Annotated[Number, Field(ge=0)] | None = None


class InitialTable(TomlTable):
    mean: Numbers | None = None
    std: NumbersOrFile | None = None
    file: str | None = None
    time: Number | None = None


class _FileTable(TomlTable):
    file: Any = None
    time: Annotated[str | list[str], _expects('a name such as "date" or "column 1", or a list of names')] | None = None
    missing: Annotated[float | str | list[float | str], _expects("a number, a text or a list of them")] | None = None
    fill_check: bool | None = None
    date_format: str | None = None
    day_first: bool | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None


class InputsTable(_FileTable):
    columns: Annotated[
        Annotated[list[str] | dict[str, str], Field(min_length=1)],
        _expects('a list such as ["rain"], or a table such as { rain = "Rain (mm)" }'),
    ]


class _ObservationsTable(_FileTable):
    operator: Annotated[str | Callable[..., Any], _expects('"direct", "file.py:observe" or a function')] | None = None
    distribution: (
        Annotated[str | Callable[..., Any], _expects('a distribution\'s name, "file.py:log_density" or a function')]
        | None
    ) = None
    detection_limit: Annotated[float | list[float], _expects("a number or a list of numbers")] | None = None  # or -inf
    error_std: Numbers | None = None
    error_covariance: list[list[Number]] | None = None
    every: Count | None = None
    variables: Annotated[list[Variable], Field(min_length=1)] | None = None
    locations: Locations | None = None
    field: (
        Annotated[Index | str | list[Index | str], _expects("a field's name or number, or a list of them")] | None
    ) = None
    reject: float | None = None  # may be inf
    columns: Annotated[dict[str, Variable], Field(min_length=1)] | None = None
    error_columns: Annotated[dict[str, str], Field(min_length=1)] | None = None
    station: str | None = None
    simulate: bool | None = None


ObservationsTable = _with_keys_of([*OPERATORS.values(), *DISTRIBUTIONS.values()], _ObservationsTable)


class FilterTable(TomlTable):
    """Any further key of ``[filter]`` is a parameter of its method."""

    model_config = ConfigDict(extra="allow")

    method: Annotated[str | Callable[..., Any], _expects('a filter\'s name, "file.py:analyse" or a function')] = "etkf"
    members: Annotated[int, Field(ge=2, le=limits.MEMBERS)] = 30
    inflation: Number = 1.0
    localization: float | None = None  # may be inf
    periodic: bool | None = None
    patch: Count | None = None
    lower: Limits | None = None
    upper: Limits | None = None
    rotate: bool = False
    update_noise: bool = False
    observation_std: Numbers | None = None
    initial_spread: Annotated[Number, Field(gt=0)] | None = None


class PriorTable(TomlTable):
    """Which of the numbers a prior needs depends on its distribution, and is checked by ``prior_keys``."""

    mean: Numbers | None = None
    std: Numbers | None = None
    lower: Numbers | None = None
    upper: Numbers | None = None
    distribution: PriorName = "normal"


class _EstimateTable(TomlTable):
    filters: Annotated[int, Field(ge=2, le=limits.FILTERS)] = 15
    window: Annotated[int, Field(ge=1)] = 5
    method: EstimatorName = "etkf"
    diagonal: bool | None = None
    shared_noise: bool = True
    warmup: Index | None = None
    drift: Annotated[Number, Field(ge=0, le=1)] | None = None
    localization: Annotated[Number, Field(gt=0)] | None = None
    prior: Annotated[dict[str, PriorTable], Field(min_length=1)]


EstimateTable = _with_keys_of(ESTIMATE_METHODS.values(), _EstimateTable)


class RangeTable(TomlTable):
    """A range of ``[grid]`` includes its ``stop``, and has either a ``step`` or a ``count``."""

    start: NumberAsWritten
    stop: NumberAsWritten
    step: NumberAsWritten | None = None
    count: Annotated[int, Field(ge=2)] | None = None
    log: bool = False
    whole: bool | None = None


class SampledRangeTable(TomlTable):
    lower: NumberAsWritten
    upper: NumberAsWritten
    log: bool = False
    whole: bool | None = None


class SampleTable(TomlTable):
    design: Literal["sobol", "adaptive"] | None = None
    batch: Count | None = None
    points: Count | None = None
    seed: Index | None = None
    range: Annotated[dict[str, SampledRangeTable], Field(min_length=1)] | None = None
    file: Any = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None


# [output] has a switch for the trajectory, and one for each score that is not always computed. That of the
# forecasts' scores is the list of their leads.
_SWITCHES: dict[str, Any] = {name: (bool, False) for name, score in SCORES.items() if not score.always}
_SWITCHES["leads"] = (
    Annotated[Annotated[list[Count], Field(min_length=1)], _expects("a list of cycles, such as [1, 5, 20]")] | None,
    None,
)
OutputTable: Any = create_model("OutputTable", __base__=TomlTable, trajectory=(bool, False), **_SWITCHES)


class ResourcesTable(TomlTable):
    cores: Count | None = None
    timeout: Annotated[Number, Field(gt=0, le=limits.TIMEOUT)] | None = None


class Root(TomlTable):
    seed: Index = 0
    repeats: Annotated[int, Field(ge=1, le=limits.RUNS)] = 1
    cycles: Annotated[int, Field(ge=1, le=limits.CYCLES)] | None = None
    spinup: Index = 0
    compiled: bool = True
    score: str | None = None
    model: ModelTable
    noise: NoiseTable | None = None  # type: ignore[valid-type]
    state: StateTable | None = None
    space: SpaceTable | None = None
    inputs: InputsTable | None = None
    truth: TruthTable | None = None
    initial: InitialTable | None = None
    observations: ObservationsTable = Field(default_factory=ObservationsTable)  # type: ignore[valid-type]
    filter: FilterTable = Field(default_factory=FilterTable)
    estimate: EstimateTable | None = None  # type: ignore[valid-type]
    resources: ResourcesTable | None = None
    grid: dict[str, Any] | None = None
    sample: SampleTable | None = None
    output: OutputTable = Field(default_factory=OutputTable)
