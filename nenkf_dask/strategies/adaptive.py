"""Where an adaptive sample looks next: Optuna's tree-structured Parzen estimator (Bergstra et al. 2011, NIPS 24).

It fits one density to the best points so far and another to the rest, and proposes points at which the first is high
beside the second. A point is a row of *fractions*, which run from 0 to 1 along each setting's range. Its *loss* is its
mean score, signed so that lower is better. A point at which a run was lost has an infinite loss, so it is among the
rest, and the search keeps away from it.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from nenkf_dask.arrays import Array


def losses_of(scores: Array, is_done: Array, sign: int) -> Array:
    """Turn the ``scores`` (..., repeats) into each point's loss (...). ``sign`` is 1 if a lower score is better."""
    losses = sign * np.where(is_done, scores, np.nan).mean(axis=-1)
    return np.where(np.isfinite(losses), losses, np.inf)


def propose(fractions: Array, losses: Array, count: int, seed: int) -> Array:
    """Return ``count`` new points (count, settings), given the earlier ones (points, settings) and their losses.

    The result depends on the arguments alone, and its first rows do not depend on ``count``. Each proposal counts as a
    poor point while the next is made, which spreads a batch out.
    """
    import optuna  # It is an extra.

    space = {f"x{i}": optuna.distributions.FloatDistribution(0.0, 1.0) for i in range(fractions.shape[1])}
    earlier = [
        optuna.trial.create_trial(params=dict(zip(space, point, strict=True)), distributions=dict(space), value=loss)
        for point, loss in zip(fractions.tolist(), losses.tolist(), strict=True)
    ]
    with _quietly():
        batch_seed = int(np.random.SeedSequence([seed, len(earlier)]).generate_state(1)[0])
        sampler = optuna.samplers.TPESampler(n_startup_trials=0, multivariate=True, constant_liar=True, seed=batch_seed)
        study = optuna.create_study(sampler=sampler)
        study.add_trials(earlier)
        trials = [study.ask(dict(space)) for _ in range(count)]
    return np.array([[trial.params[name] for name in space] for trial in trials])


@contextmanager
def _quietly() -> Iterator[None]:
    """Optuna announces each study, and some of its versions call the sampler's options experimental."""
    import optuna

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
