"""Put a system together from the tables of a complete document."""

from dataclasses import replace

import numpy as np

from nenkf_dask.errors import InputError, NotInstalledError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.data.space_table import active_variables, build_space
from nenkf_dask.experiment.document.catalogue import ESTIMATORS, SCORES, STRATEGIES
from nenkf_dask.experiment.document.defaults import users_density, users_operator
from nenkf_dask.experiment.document.faults import invalid
from nenkf_dask.experiment.document.fields import field_count, field_labels
from nenkf_dask.experiment.document.paths import Document, lookup
from nenkf_dask.experiment.document.state_names import checked_state
from nenkf_dask.experiment.systems import initial
from nenkf_dask.experiment.systems.distribution import build_distribution, require_possible_values
from nenkf_dask.experiment.systems.errors_by_field import filter_with_errors
from nenkf_dask.experiment.systems.inner_filter import build_inner_filter
from nenkf_dask.experiment.systems.model_tables import build_model, build_noise, with_resources
from nenkf_dask.experiment.systems.network import ObservingNetwork, build_network
from nenkf_dask.experiment.systems.outer_filter import build_outer_filter
from nenkf_dask.experiment.systems.settings import Settings
from nenkf_dask.experiment.systems.static_source import build_static_source
from nenkf_dask.experiment.systems.strategy import build_strategy
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.isolation import CrashError
from nenkf_dask.methods.trial_site import run_trial
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.observations.users_operator import OperatorError, try_operator
from nenkf_dask.scores.forecasts import Leads
from nenkf_dask.space.grid import ring


def count_outputs(document: Document, inputs: Inputs, known: dict[str, int] | None = None) -> int:
    """Return how many things can be observed: the variables, the locations, or the outputs of a user's operator.

    That operator is tried in a separate process, once for each layout of its parameters, and ``known`` keeps the count.
    """
    table = document["observations"]
    name = users_operator(document)
    if name is None:
        return len(table["locations"]) if "locations" in table else document["model"]["size"]
    known = {} if known is None else known
    settings = Settings()
    model, (function, _) = build_model(document["model"], settings, inputs, [name, users_density(document)])
    assert function is not None
    constants = [argument.entries(settings.values) for argument in function.arguments if argument.kind == "int"]
    identity = repr((function.identity, constants))
    if identity not in known:
        mean = document.get("initial", {}).get("mean", 1.0)
        state = np.resize(np.array(mean, float), model.size)
        t = inputs.first_time
        try:
            known[identity] = run_trial(try_operator, function, state, t, settings.values)
        except (CrashError, NotInstalledError, OperatorError) as error:
            raise InputError(f"The operator fails on trial states. {error}", key="observations.operator") from None
    return known[identity]


def build_system(document: Document, inputs: Inputs, settings: Settings, outputs: int) -> System:
    """Build the system of a complete document, with ``outputs`` to observe. Its numbers are added to ``settings``."""
    _require_cycles(document, inputs)
    space = build_space(document)
    active = active_variables(document, space)
    network = build_network(document, space, outputs, inputs.record, active)
    document = document | {"filter": filter_with_errors(document, network.fields, settings)}
    inner_filter = build_inner_filter(document["filter"], space, network.errors.std, settings, inputs)
    if active is not None and inner_filter.bounds:
        inner_filter = replace(inner_filter, bounds=inner_filter.bounds.only_for(active))
    noise = build_noise(document.get("noise"), space if "space" in document else ring(space.size), settings, active)
    sharers = [users_operator(document), users_density(document)]
    model, (operator, density) = build_model(document["model"], settings, inputs, sharers, noise is not None)
    names, reset = checked_state(document)
    model = replace(with_resources(model, document.get("resources")), reset=reset)
    distribution = build_distribution(document["observations"], network.count, settings, density)
    if inputs.measurements:
        require_possible_values(distribution, inputs.measurements)
    is_logarithmic = distribution.name == "lognormal" and not inner_filter.resamples
    network = replace(network, function=operator, inputs=model.inputs, is_logarithmic=is_logarithmic)
    if inner_filter.localization:
        _require_localizable(model, network)

    has_truth = inputs.measurements is None
    first_ensemble = None
    if not has_truth or initial.is_estimated(document):
        first_ensemble = initial.build_first_ensemble(document, settings, inputs)
    method = lookup(document, "estimate.method")
    strategy = None
    if method in STRATEGIES:
        strategy = build_strategy(
            document["estimate"], settings, document["seed"], inputs.edition, inner_filter.resamples
        )
    system = System(
        seed=document["seed"],
        cycles=document["cycles"],
        spinup=document["spinup"],
        model=model,
        noise=noise,
        network=network,
        distribution=distribution,
        filter=inner_filter,
        static=build_static_source(document, model, first_ensemble, inputs),
        estimator=build_outer_filter(document, settings, space, network) if method in ESTIMATORS else None,
        strategy=strategy,
        has_truth=has_truth,
        initial=first_ensemble,
        initial_spread=document["filter"].get("initial_spread"),
        score_names=_score_names(document, has_truth, inputs.edition),
        keeps_trajectory=document["output"]["trajectory"],
        active=active,
        field_labels=field_labels(document),
        compiled=document["compiled"],
        leads=_leads(document),
        variable_names=names,
    )
    for score in system.scores:
        if score.terms is None and model.program:
            raise invalid(
                f"output.{score.name}",
                "does not work with a program, since a run beside the filter would need a copy of its folder. "
                "Remove it, or call the model from Python.",
            )
    if inputs.series and inputs.measurements and first_ensemble:
        times = inputs.measurements.analysis_times[: system.cycles]
        first = times[0] - first_ensemble.steps * model.dt
        inputs.series.require_covering(first, last_input_time(system, times[-1]), model.dt, ", or lower cycles")
    return system


def last_input_time(system: System, last_observation: float) -> float:
    """The model takes its last step before the last observation, but an operator may want the inputs at that time."""
    functions = [function for function in (system.network.function, system.distribution.function) if function]
    places = [function.start + argument.start for function in functions for argument in function.arguments]
    series = system.model.inputs
    if series and any(place in series.places for place in places):
        return last_observation
    return last_observation - system.model.dt


def _require_cycles(document: Document, inputs: Inputs) -> None:
    cycles = document["cycles"]
    if inputs.record and cycles > len(inputs.record.times):
        times = len(inputs.record.times)
        raise invalid("cycles", f"= {cycles}, but the observations have {times} times. Lower or remove it.")
    if document["spinup"] >= cycles:
        raise invalid("spinup", f"= {document['spinup']} leaves none of the {cycles} cycles to score. Lower spinup.")


def _require_localizable(model: BoundModel, network: ObservingNetwork) -> None:
    if network.errors.correlation is not None:
        raise invalid("filter.localization", "does not work with correlated observation errors. Remove one of the two.")
    if model.variables > model.size:
        raise invalid("filter.localization", "does not work with a two-scale forecast model. Remove one of the two.")
    if network.locations is None:
        raise invalid(
            "filter.localization", "needs to know where the operator's outputs lie. Give observations.locations."
        )


def _leads(document: Document) -> Leads | None:
    written = document["output"].get("leads")
    if written is None:
        return None
    if written != sorted(set(written)):
        raise invalid("output.leads", f"should rise, with no lead twice. Write {sorted(set(written))}.")
    scored_cycles = document["cycles"] - document["spinup"]
    if written[-1] >= scored_cycles:
        raise invalid(
            "output.leads",
            f"has a lead of {written[-1]:,} cycles, but only {scored_cycles:,} follow the spin-up, so no forecast "
            "could be verified. Shorten the lead, or raise cycles.",
        )
    return Leads.within(tuple(written), scored_cycles)


def _score_names(document: Document, has_truth: bool, edition: int) -> tuple[str, ...]:
    """Return the scores to store. Those that are always there are NaN where they need a truth and have none."""
    output = document["output"]
    lacking = {"observation file" if has_truth else "truth"}
    if "reject" not in document["observations"]:
        lacking.add("rejection")
    scores_fields = field_count(document) > 1 and edition >= 3
    names = []
    for name, score in SCORES.items():
        if score.always and score.is_by_field and not scores_fields:
            continue
        if output.get(name) and score.needs in lacking:
            raise invalid(
                f"output.{name}", f"cannot be computed, since this experiment has no {score.needs}. Remove it."
            )
        if output.get(name) or (score.always and score.needs not in lacking - {"truth"}):
            names.append(name)
    return tuple(names)
