"""Small models that are written at random give the same results with and without compiled code.

``NENKF_RANDOM_MODELS=200`` tries more of them.
"""

import os
import random

import numpy as np
import pytest
from support import own_model
from trial_process import one_trial_process  # noqa: F401

MODELS = int(os.environ.get("NENKF_RANDOM_MODELS", 8))
SIZE = 4


class Author:
    """Writes a model. Its last line squashes the state, so that rounding does not grow along the run."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.per_member = self.rng.random() < 0.4
        self.is_plain = seed % 2 == 0  # Then it has nothing that keeps it from being traced.
        self.rows = "" if self.per_member else ":, "

    def pick(self, *makers):
        return self.rng.choice(makers)()

    def whole(self):
        choices = ["n", "(n + 1)", "(n - 3)", "2", "(n * n)"]
        if not self.is_plain:
            choices += ["(n // 2)", "(-n % 3)", "(int(t) % 4)", "(3 ** (n * 25) % 7)", "(int(t) - 9) // 4"]
        return self.rng.choice(choices)

    def number(self):
        return self.pick(
            lambda: f"{self.rng.uniform(-1, 1):.2f}",
            lambda: self.rng.choice(["rate", "dt", "np.sin(t)", "w[1]"]),
            lambda: f"({self.whole()}) / 5",
            lambda: f"2 ** -({self.whole()})" if self.rng.random() < 0.5 else f"0.5 ** abs({self.whole()})",
        )

    def part(self, length):
        start = self.rng.randrange(SIZE - length + 1)
        return f"{self.rows}{start}:{start + length}"

    def array(self, length, depth=2):
        if depth == 0:
            return f"{self.rng.choice(['x', 'y', 'forcing'])}[{self.part(length)}]"

        def inner():
            return self.array(length, depth - 1)

        return self.pick(
            lambda: f"({inner()} {self.rng.choice('+-*')} {inner()})",
            lambda: f"({self.number()}) * {inner()}",
            lambda: f"np.{self.rng.choice(['sin', 'tanh', 'abs'])}({inner()})",
            lambda: f"{inner()}[{self.rows}::-1]" if depth == 1 else f"np.maximum({inner()}, {self.number()})",
            lambda: f"np.where({inner()} > {self.number()}, {inner()}, {inner()})",
            lambda: f"({inner()}) ** {self.rng.choice([2, 3])}",
        )

    def update(self):
        """An update in place, often of an array from an overlapping part of itself."""
        length = self.rng.randint(1, SIZE)
        target = f"{self.rng.choice('xy')}[{self.part(length)}]"
        return f"{target} {self.rng.choice(['=', '+=', '-=', '*='])} {self.array(length, self.rng.randint(0, 2))}"

    def statement(self):
        if self.is_plain or self.rng.random() < 0.4:
            return self.update()
        start = self.rng.randint(0, 25)
        conditions = [f"{start} <= t < {start + 1}", f"t > {start}", f"{self.whole()} > 1", "rate > 0.5"]
        conditions += ["x[0] > 0.8"] if self.per_member else []
        return f"if {self.rng.choice(conditions)}:\n        {self.update()}"

    def source(self):
        lines = ["y = x.copy()", *(self.statement() for _ in range(3)), "return 0.4 * np.sin(x + y) + forcing"]
        body = "".join(f"    {line}\n" for line in lines)
        return f"def step(x, forcing, t, dt, rate, n, w):\n{body}step.per_member = {self.per_member}\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """In one folder, a model that serves twice is compiled once."""
    return tmp_path_factory.mktemp("models")


@pytest.mark.parametrize("seed", range(MODELS))
def test_a_random_model_gives_the_same_with_and_without_compiled_code(seed, run, folder):
    """The workers keep all the models so far, and each has the one before it as its truth."""
    source = Author(seed).source()
    parameters = {"rate": 0.3, "n": 1, "w": [0.2, -0.7]}
    before = max(seed - 1, 0)
    own_model(folder, Author(before).source(), name=f"model{before}")
    settings = {f"model.{name}": value for name, value in parameters.items()}
    settings |= {"model.size": SIZE, "truth.model": {"name": f"{folder}/model{before}.py:step"} | parameters}
    settings["grid"] = {"compiled": [True, False], "model.rate": [0.3, 0.7], "model.n": [0, 1, 2]}
    results = run(own_model(folder, source, settings, name=f"model{seed}"))
    assert (results["status"] == 1).all(), source
    for name in ("truth", "analysis_mean", "analysis_spread", "log_likelihood"):
        np.testing.assert_allclose(*results[name].values, rtol=1e-7, atol=1e-8, err_msg=source)
