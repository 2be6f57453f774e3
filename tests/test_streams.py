"""Random streams never meet, and those of earlier releases never change."""

import itertools

import numpy as np
import oracle
import pytest

from nenkf_dask import streams
from nenkf_dask.experiment.document import limits

KEY = np.array([2**63 + 5, 77], np.uint64)


def test_no_two_purposes_and_cycles_share_a_counter():
    cycles = [*range(70), limits.CYCLES - 1, limits.CYCLES]
    counters = [streams.counter(purpose, cycle) for purpose, cycle in itertools.product(range(512), cycles)]
    assert len(set(counters)) == len(counters)
    assert max(counters) < 2**63


@pytest.mark.parametrize("purpose", range(4))
def test_the_first_four_purposes_have_their_old_streams(purpose):
    found = streams.cycle_generator(KEY, streams.CyclePurpose(purpose), 123).random(5)
    np.testing.assert_array_equal(found, oracle.draws(KEY, purpose, 123).random(5))


def test_the_analysis_seed_is_unrelated_to_the_noise_of_its_cycle_and_the_next():
    def first_draws(purpose, cycles):
        return np.array([streams.cycle_generator(KEY, purpose, cycle).standard_normal(4) for cycle in cycles])

    analysis = first_draws(streams.CyclePurpose.ANALYSIS_SEED, range(2000))
    noise = first_draws(streams.CyclePurpose.MODEL_NOISE, range(2001))
    correlation = np.corrcoef(np.hstack([analysis, noise[:-1], noise[1:]]).T)[:4, 4:]
    assert abs(correlation).max() < 4.5 / np.sqrt(2000)
