"""Find a user's function, and load it in a separate process to see what it takes."""

import inspect
from dataclasses import replace
from pathlib import Path

from nenkf_dask.errors import InputError, NotInstalledError, suggest
from nenkf_dask.experiment.document.faults import fault_in
from nenkf_dask.experiment.document.written import Role
from nenkf_dask.isolation import CrashError
from nenkf_dask.locations import local_path
from nenkf_dask.methods.introspection import describe
from nenkf_dask.methods.trial_site import run_trial
from nenkf_dask.methods.user_code import LoadError, UserCode, inspect_code


def read_code(name: str, role: Role, path: str, folder: Path | None, edition: int) -> UserCode:
    place, _, function = name.rpartition(":")
    if place and folder is None:
        raise fault_in(path, f"the store does not hold {name}. Run the experiment's TOML file instead.")
    if not (place and function.isidentifier()) or folder is None:
        advice = f'{suggest(name, role.built_in)} For one of your own, write "{role.example}".'
        raise fault_in(path, f"there is no {role.noun} {name!r}. {advice}")
    file = local_path(place, folder)
    is_file = place.endswith(".py")
    if is_file and not file.is_file():
        raise fault_in(path, f"there is no file {file}. Paths are relative to the experiment file.")
    try:
        if is_file:
            code = UserCode.from_file(file, function, with_packages=edition >= 3)
        else:
            code = UserCode.from_module(place, function, folder, with_packages=edition >= 3)
    except ImportError:
        code = _found_on_a_worker(name, path, folder, edition)
    except (Exception, SystemExit) as error:
        raise fault_in(path, f"{name} cannot be loaded. {describe(error)}") from None
    if not (code.folder and Path(code.folder).is_relative_to(folder)):
        return code
    subfolder = Path(code.folder).relative_to(folder)
    return replace(code, subfolder="" if ".." in subfolder.parts else str(subfolder))


def _found_on_a_worker(name: str, path: str, folder: Path, edition: int) -> UserCode:
    """Look for a module that this host lacks."""
    module, _, function = name.rpartition(":")
    try:
        return run_trial(UserCode.from_module, module, function, folder, edition >= 3)
    except (CrashError, NotInstalledError) as error:
        raise fault_in(path, f"{name} cannot be loaded. {error}") from None


def inspected(code: UserCode, name: str, role: Role, path: str) -> tuple[UserCode, list[str] | None]:
    """Return the code with what loading it shows, and the parameters that it takes, or None if it takes any."""
    try:
        signature, attributes = run_trial(inspect_code, code)
    except (CrashError, LoadError, NotInstalledError) as error:
        raise fault_in(path, f"{name} cannot be loaded. {error}") from None
    if not _starts_with(signature, role.leading_arguments):
        arguments = ", ".join(role.leading_arguments)
        raise InputError(f"{name} should start with the arguments ({arguments}), not {signature}.", key=path)
    further = list(signature.parameters.values())[len(role.leading_arguments) :]
    takes_any = any(parameter.kind == parameter.VAR_KEYWORD for parameter in further)
    keywords = [parameter.name for parameter in further if parameter.name not in role.provided_arguments]
    return replace(code, **attributes), None if takes_any else keywords


def _starts_with(signature: inspect.Signature, arguments: tuple[str, ...]) -> bool:
    """The arguments are passed by position, so they may have other names, but not the same ones in another order."""
    try:
        signature.bind_partial(*arguments)
    except TypeError:
        return False
    leading = tuple(signature.parameters)[: len(arguments)]
    return leading == arguments or set(leading) != set(arguments)
