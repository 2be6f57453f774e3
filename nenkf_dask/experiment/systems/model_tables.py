"""Set up the model and the noise that a ``[model]`` and a ``[noise]`` table describe, for a filter or for a truth."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.document.catalogue import MODELS, NOISES
from nenkf_dask.experiment.document.defaults import declared_names
from nenkf_dask.experiment.document.faults import fault_in, invalid
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.document.schema import ModelTable, ProgramTable
from nenkf_dask.experiment.document.validation import validated
from nenkf_dask.experiment.systems.binding import bind_declared, bind_users, require_parameters
from nenkf_dask.experiment.systems.settings import Settings
from nenkf_dask.methods.calls import BoundFunction
from nenkf_dask.models import program, program_protocol
from nenkf_dask.models.clock import Clock, clock_of
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.models.program import Program
from nenkf_dask.models.resources import Resources
from nenkf_dask.models.trial import no_such_program
from nenkf_dask.noise.interface import PHI, BoundNoise
from nenkf_dask.space.interface import Space


def parameters_of_model(table: Document) -> Document:
    """Return the keys of a model's table that go to its function or program, or to the operator."""
    own_keys = set(ModelTable.model_fields)
    if table.get("name") == program.NAME:
        own_keys |= set(ProgramTable.model_fields)
    if declared_names(table) or table.get("files") == []:
        own_keys.add("files")
    return {key: value for key, value in table.items() if key not in own_keys}


def build_model(
    table: Document, settings: Settings, inputs: Inputs, sharers: Sequence[str | None], has_noise: bool = False
) -> tuple[BoundModel, list[BoundFunction | None]]:
    """Return the model of a complete table, and the ``sharers``, such as an operator, each of which may be None.

    Those are a user's functions that share the model's parameters and its inputs. The numbers go into ``settings``.
    """
    name = table["name"]
    parameters = parameters_of_model(table)
    placeholders = inputs.series.placeholders() if inputs.series else {}
    taken = MODELS[name].keys if name in MODELS else inputs.keywords.get(name)  # None if it takes any
    known = None if taken is None else list(dict.fromkeys([*taken, *shared_keywords(sharers, inputs)]))
    require_parameters(parameters, known, name, f"{settings.prefix}model", ModelTable.model_fields)

    parameters |= placeholders
    for_model = {key: value for key, value in parameters.items() if taken is None or key in taken}
    model = _bind_model(table, for_model, settings, inputs)
    if model.program:
        model = replace(model, program=replace(model.program, has_noise=has_noise))
    unbound = {key: value for key, value in parameters.items() if key not in for_model}
    earlier = [model.function]
    functions: list[BoundFunction | None] = []
    for sharer in sharers:
        if sharer is None:
            functions.append(None)
            continue
        wanted = inputs.keywords[sharer]
        new = {key: unbound.pop(key) for key in wanted or () if key in unbound}
        own = bind_users(inputs.code[sharer], new, "model", settings, inputs.edition)
        functions.append(_sharing(own, earlier, wanted))
        earlier.append(own)
    places_of = {path: slot.places for path, slot in settings.slots.items()}
    series = inputs.series.series(places_of, model.dt) if inputs.series else None
    if inputs.series and series and inputs.edition >= 3:
        inputs.series.require_on_steps(model.clock, model.dt)
    return replace(model, inputs=series), functions


def shared_keywords(sharers: Sequence[str | None], inputs: Inputs) -> list[str]:
    return [key for sharer in sharers if sharer for key in inputs.keywords[sharer] or ()]


def with_resources(model: BoundModel, table: Document | None) -> BoundModel:
    """Give a model the ``[resources]`` of its experiment."""
    if not table:
        return model
    resources = Resources(**table)
    own_program = model.program and replace(model.program, cores=resources.cores)
    return replace(model, program=own_program, resources=resources)


def _bind_model(table: Document, parameters: Document, settings: Settings, inputs: Inputs) -> BoundModel:
    name = table["name"]
    size = table["size"]
    path = f"{settings.prefix}model"
    dt = table["dt"]
    origin = inputs.first_time  # The steps pass through the first observation.
    clock = clock_of(origin, dt) if inputs.edition >= 3 else Clock(origin, dt, 1.0, counts_back=True)
    if name == program.NAME:
        function = bind_users(None, parameters, "model", settings, inputs.edition)
        return BoundModel(name, function, size, size, dt, clock, program=_program(table, parameters, inputs, path))
    if name not in MODELS:
        code = inputs.code[name]
        function = bind_users(code, parameters, "model", settings, inputs.edition)
        return BoundModel(name, function, size, size, dt, clock, code.per_member)
    model = MODELS[name]
    function = bind_declared(model.step, model, table | parameters, "model", size, settings)
    model.check(table, path)
    variables = model.variables(table)
    if variables > limits.SIZE + size:
        raise InputError(f"[{path}] has {variables:,} variables in all, over the limit of {limits.SIZE:,}.")
    return BoundModel(name, function, size, variables, dt, clock)


def _sharing(own: BoundFunction, others: Sequence[BoundFunction], wanted: list[str] | None) -> BoundFunction:
    """Give a function those of the others' arguments that it names. Its places then count from the vector's start."""
    arguments = [replace(argument, start=own.start + argument.start) for argument in own.arguments]
    constants = list(own.constants)
    for other in others:
        named = [argument for argument in other.arguments if wanted is None or argument.name in wanted]
        arguments += [replace(argument, start=other.start + argument.start) for argument in named]
        constants += [(name, value) for name, value in other.constants if wanted is None or name in wanted]
    return replace(own, arguments=tuple(arguments), constants=tuple(constants), start=0)


def _program(table: Document, parameters: Document, inputs: Inputs, path: str) -> Program:
    keys = validated(ProgramTable, {key: table[key] for key in ProgramTable.model_fields if key in table}, path)
    executable = keys.command[0]
    is_declared = Path(executable).as_posix() in inputs.files.contents
    if is_declared and "/" not in executable:
        executable = f"./{executable}"
    elif not is_declared and inputs.folder and "/" in executable and not Path(executable).is_absolute():
        # A relative path would be looked for in the program's own folder, where only the declared files are.
        raise fault_in(f"{path}.command", no_such_program(executable))
    names = [name.lower() for name in (*program_protocol.KEYS, *parameters)]
    for name in parameters:
        if names.count(name.lower()) > 1:
            raise fault_in(f"{path}.{name}", "step.nml would have that name twice, if case is ignored. Rename it.")
    return Program(
        command=(executable, *keys.command[1:]),
        files=inputs.files,
        timeout=keys.timeout,
        per_member=keys.per_member,
        coupled_members=keys.coupled_members,
        attempt=inputs.attempt,
        flat_matrices=inputs.edition < 3,
    )


def build_noise(table: Document | None, space: Space, settings: Settings, active: Array | None) -> BoundNoise | None:
    """Return the noise of a complete table, or None without one. Its settings are added to ``settings``."""
    if table is None:
        return None
    structure = NOISES[table["structure"]]
    if fault := structure.space_fault(space):
        raise invalid(f"{settings.prefix}noise.structure", f'= "{structure.name}" {fault}.')
    for setting in structure.settings:
        if setting.length is None and isinstance(table.get(setting.name), list):
            raise invalid(f"{settings.prefix}noise.{setting.name}", f"should be one number.{_list_hint(setting.name)}")
        if setting.among_fields and setting.name in table and space.fields == 1:
            raise invalid(
                f"{settings.prefix}noise.{setting.name}",
                f'is between the fields with structure = "{structure.name}", and there is only one field. '
                'Set space.fields, or choose "full" for correlations between single variables.',
            )
    phi = settings.add("noise.phi", table["phi"], PHI.valid)
    function = bind_declared(structure.colour, structure, table, "noise", space.size, settings, space.fields)
    noise = BoundNoise(structure.name, function, phi.start, space, active, table.get("sampling") == "exact")
    if fault := noise_fault(noise, settings.values[function.places]):
        raise InputError(settings.prefix + fault)
    return noise


def fault_finder(noise: BoundNoise) -> Callable[..., str] | None:
    """Return the structure's ``fault``, if it has one and the experiment gives all of its settings."""
    structure = NOISES[noise.structure]
    return structure.fault if all(noise.has(setting.name) for setting in structure.settings) else None


def noise_fault(noise: BoundNoise, values: Array) -> str:
    """Return what is wrong with the noise's part of a settings vector as a whole, or nothing."""
    find_fault = fault_finder(noise)
    fault = find_fault(noise.space, **noise.function.keywords(values)) if find_fault else ""
    return f"noise.{fault}" if fault else ""


def _list_hint(key: str) -> str:
    for structure in NOISES.values():
        if any(setting.name == key and setting.length for setting in structure.settings):
            return f' A list needs structure = "{structure.name}".'
    return ""
