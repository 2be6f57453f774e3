"""The paper's filter on whole arrays: batched NumPy, or JAX with ``vmap`` and ``scan``. Both are in float64.

They get the same advantages that nenkf-dask takes: the filters share their draws, the ETKF works in observation space,
and JAX's compile time is left out.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from workload import Workload, serve


def model_step(xp: Any, work: Workload, x: Any, noise: Any, sigma: Any, draws: Any) -> tuple[Any, Any]:
    """One step of the noise and of RK4. Variables lie along the first axis."""
    noise = work.phi * noise + (1 - work.phi**2) ** 0.5 * sigma * draws
    forcing = noise + work.a0

    def tendency(x: Any) -> Any:
        ring = xp.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] + (work.a1 - 1) * x + forcing

    k1 = tendency(x)
    k2 = tendency(x + work.dt / 2 * k1)
    k3 = tendency(x + work.dt / 2 * k2)
    return x + work.dt / 6 * (k1 + 2 * (k2 + k3) + tendency(x + work.dt * k3)), noise


def analysis(xp: Any, x: Any, observations: Any) -> tuple[Any, Any]:
    """The ETKF for H = R = I, on (..., size, members). Returns the ensemble and its mean."""
    mean = x.mean(axis=-1, keepdims=True)
    anomalies = x - mean
    values, vectors = xp.linalg.eigh(anomalies @ anomalies.mT / (x.shape[-1] - 1))
    values = values[..., None]
    mean = mean + vectors @ (values / (1 + values) * (vectors.mT @ (observations[:, None] - mean)))
    return mean + (vectors @ (vectors.mT / xp.sqrt(1 + values))) @ anomalies, mean[..., 0]


def with_numpy(work: Workload, shared: bool = True) -> Callable[[], np.ndarray]:
    """The analysis means as (filters, cycles, size). Unless ``shared``, each has its own draws, as repeats do."""
    sets = 1 if shared else len(work.sigmas)

    def run() -> np.ndarray:
        generator, sigmas, (size, members) = np.random.default_rng(1), work.sigmas[:, None], work.ensemble.shape
        x = np.repeat(work.ensemble[:, None], len(sigmas), axis=1)
        noise, means = sigmas * generator.standard_normal((size, sets, members)), []
        for observations in work.observations:
            for draws in generator.standard_normal((work.steps, size, sets, members)):
                x, noise = model_step(np, work, x, noise, sigmas, draws)
            x, mean = analysis(np, np.ascontiguousarray(x.swapaxes(0, 1)), observations)
            x = np.ascontiguousarray(x.swapaxes(0, 1))
            means.append(mean)
        return np.stack(means, axis=1)

    return run


def with_jax(work: Workload) -> Callable[[], np.ndarray]:
    """The analysis means as (filters, cycles, size)."""
    import jax

    jax.config.update("jax_enable_x64", True)
    xp, shape = jax.numpy, work.ensemble.shape

    def one_filter(sigma: Any, all_observations: Any) -> Any:
        def cycle(state: Any, given: Any) -> Any:
            draws = jax.random.normal(given[0], (work.steps, *shape))
            (x, noise), _ = jax.lax.scan(lambda state, z: (model_step(xp, work, *state, sigma, z), None), state, draws)
            x, mean = analysis(xp, x, given[1])
            return (x, noise), mean

        keys = jax.random.split(jax.random.key(1), len(all_observations) + 1)
        first = xp.asarray(work.ensemble), sigma * jax.random.normal(keys[0], shape)
        return jax.lax.scan(cycle, first, (keys[1:], all_observations))[1]

    batch = jax.jit(jax.vmap(one_filter, in_axes=(0, None))).lower(work.sigmas, work.observations).compile()
    return lambda: np.asarray(batch(work.sigmas, work.observations))


def prepare(work: Workload) -> Callable[[], tuple[float, int, float]]:
    """The contender that the command line names. Its RMSE is that of the middle sigma."""
    means_of = with_jax(work) if sys.argv[2] == "jax" else with_numpy(work, shared=sys.argv[2] == "numpy")

    def run() -> tuple[float, int, float]:
        started = time.perf_counter()
        means = means_of()
        errors = np.sqrt(((means - work.truth) ** 2).mean(axis=2))[:, work.spinup :].mean(axis=1)
        return time.perf_counter() - started, means.shape[0] * means.shape[1], float(errors[len(errors) // 2])

    return run


if __name__ == "__main__":
    serve(prepare)
