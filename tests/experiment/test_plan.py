"""From a file to grid points."""

import itertools
import shutil
import subprocess

import numpy as np
import pytest
from support import PRIOR, SWEEPS, small

from nenkf_dask import Experiment, InputError, presets
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.document.experiment import parse_assignments
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.planning.trial import checked_plan

TEXT = (SWEEPS / "case2-estimate.toml").read_text("utf-8")


@pytest.mark.parametrize("name", presets.descriptions())
def test_a_preset_is_valid_and_its_resolved_form_is_the_same_experiment(name, tmp_path):
    file, *_ = presets.copy_out(name, tmp_path)
    for command in presets.compiling_commands(name):
        if shutil.which("gfortran") is None:
            pytest.skip("gfortran is not installed")
        subprocess.run(command.split(), cwd=tmp_path, check=True)
    plan = checked_plan(Experiment.load(file))
    again = Plan(plan.resolved, Inputs(tmp_path))
    assert again.resolved == plan.resolved
    for first, second in zip(plan.variants, again.variants, strict=True):
        np.testing.assert_array_equal(first.settings.values, second.settings.values)
        assert (first.nature and first.nature.key(1)) == (second.nature and second.nature.key(1))


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_as_editors_save_it(encoding, newline, tmp_path):
    (tmp_path / "a.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert Experiment.load(tmp_path / "a.toml").to_dict() == Experiment.load(SWEEPS / "case2-estimate.toml").to_dict()


def test_a_text_parameter_in_an_unknown_code_page_is_not_guessed(tmp_path):
    text = '[model]\nname = "a.py:step"\nriver = "Волга"'
    (tmp_path / "a.toml").write_text(text, "utf-16")
    assert Experiment.load(tmp_path / "a.toml").to_dict()["model"]["river"] == "Волга"
    (tmp_path / "a.toml").write_text(text, "cp1251")
    with pytest.raises(InputError, match="Save it as UTF-8"):
        Experiment.load(tmp_path / "a.toml")


def test_quoted_and_unquoted_dotted_keys_mean_the_same(tmp_path):
    quoted = (
        '"filter.members" = 9\n"model.name" = "lorenz96"\n[grid]\n"model.forcing" = { start = 1, stop = 2, step = 1 }'
    )
    quoted += '\n"filter.rotate" = [true]\n[estimate.prior]\n"filter.inflation" = { mean = 1, std = 1 }'
    unquoted = "\n".join(line.replace('"', "", 2) for line in quoted.splitlines())
    documents = []
    for text in (quoted, unquoted):
        (tmp_path / "a.toml").write_text(text)
        documents.append(Experiment.load(tmp_path / "a.toml").to_dict())
    assert documents[0] == documents[1]
    assert list(documents[0]["grid"]) == ["model.forcing", "filter.rotate"]
    assert documents[0]["filter"] == {"members": 9}


def test_set_reaches_elements_priors_and_ranges_and_removes():
    assignments = ["noise.sigma[1]=9", 'estimate.prior."noise.sigma".mean=3', "grid=", "estimate.method=likelihood"]
    document = Experiment.load(SWEEPS / "case4-filters.toml", parse_assignments(assignments)).to_dict()
    assert document["noise"]["sigma"][:3] == [2.5, 9, 1.5]
    assert document["estimate"] == {
        "window": 5,
        "method": "likelihood",
        "prior": {"noise.sigma": {"mean": 3, "std": 0.5}},
    }
    assert "grid" not in document


def test_ranges_are_exact_and_include_their_stop():
    grid = {
        "noise.sigma": {"start": 1.25, "stop": 3.25, "step": 0.05},
        "filter.members": {"start": 30, "stop": 9, "step": -10},
    }
    sigmas, members = (axis.values for axis in checked_plan(small({"grid": grid})).axes)
    assert sigmas == [float(f"{125 + 5 * i}e-2") for i in range(41)]
    assert members == [30, 20, 10]


def test_numpy_values_are_accepted_from_python():
    plan = checked_plan(small({"grid.noise.sigma": np.array([1.0, 2.0]), "filter.members": np.int64(9)}))
    assert (plan.axes[0].values, plan.variants[0].system.members) == ([1.0, 2.0], 9)


@pytest.mark.parametrize("seed", range(8))
def test_every_point_has_the_settings_that_it_would_have_alone(seed):
    axes = {
        "noise.sigma[2]": [0.5, 3],
        "filter.members": [4, 5, 6],
        "filter.inflation": [1.0, 1.1, 1.2],
        "model.a0": [18, 19],
        "observations.error_std": [0.5, 2.0],
        "noise.phi": [0.0, 0.5],
    }
    grid = {path: axes[path] for path in np.random.default_rng(seed).permutation(list(axes))[:4].tolist()}
    base = small({"noise.structure": "diagonal", "noise.sigma": [1.0] * 8})
    plan, found = checked_plan(base.with_settings({"grid": grid})), {}
    for variant in plan.variants:
        points = plan.points_of(variant)
        found |= {
            p: (variant.system.members, row) for p, row in zip(points, plan.settings_at(variant, points), strict=True)
        }
    for point, values in enumerate(itertools.product(*grid.values())):
        (alone,) = checked_plan(base.with_settings(dict(zip(grid, values, strict=True)))).variants
        assert found[point][0] == alone.system.members
        np.testing.assert_array_equal(found[point][1], alone.settings.values)


def test_a_prior_on_a_vector_has_a_parameter_per_element():
    diagonal = {"noise.structure": "diagonal", "model.size": 3}
    assert checked_plan(small(PRIOR)).parameters == ("noise.sigma",)
    assert checked_plan(small(PRIOR | diagonal)).parameters == tuple(f"noise.sigma[{n}]" for n in range(3))
    plan = checked_plan(
        small(diagonal | {"noise.sigma": [1, 2, 3], "estimate.prior.noise.sigma[2]": {"mean": 1, "std": 1}})
    )
    assert plan.true_values() == {"noise.sigma[2]": 3.0}


def test_a_plan_leaves_the_inputs_that_it_is_given_as_they_are(tmp_path):
    (tmp_path / "sigma.csv").write_text("1,2,3,4,5,6,7,8")
    given = Inputs(SWEEPS)
    settings = {"noise": {"structure": "diagonal", "sigma": tmp_path / "sigma.csv"}, "sample.points": 2}
    twin = Plan(small(settings | {"sample.range.noise.phi": {"lower": 0, "upper": 0.5}}).to_dict(), given).inputs
    nile = checked_plan(Experiment.load(SWEEPS / "nile.toml"), given).inputs
    assert all([twin.numbers, twin.sample, nile.code, nile.measurements])
    assert given == Inputs(SWEEPS, attempt=given.attempt)
