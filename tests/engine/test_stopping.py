"""The stopping rule, alone."""

import chex
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsmc_jax import Status
from nsmc_jax._core.arrays import library_settings, to_working_precision
from nsmc_jax._engine.errors import Errors, Spread
from nsmc_jax._engine.interface import Problem
from nsmc_jax._engine.stopping import Caps, for_gradient, for_value
from nsmc_jax._engine.summary import Jacobian
from nsmc_jax._status import flag

CAP = 10**6
ROOMY = Caps(most=CAP, for_tolerance=CAP, automatic=True)


def errors(shortfall=0.0, doubtful=False, skew=0.0):
    one = np.ones(1)
    spread = Spread(one, 100 * one, skew * one, 1000 * one, 100 * one, np.full(1, doubtful))
    return to_working_precision(
        Errors(spread, 0 * one, one, shortfall, flag(doubtful, Status.HEAVY_TAIL))
    )


def decision(limits=ROOMY, replicates=1000, planned=False, **sample):
    found = for_value(np.int32(replicates), errors(**sample), limits, np.bool_(planned))
    return tuple(x.item() for x in found)


def test_a_run_that_meets_its_tolerance_stops():
    assert decision() == (1000, False, False)


def test_a_round_is_sized_ahead_with_a_margin_and_a_limit():
    assert 3000 < decision(shortfall=3.0)[0] < 4000
    assert 4000 < decision(shortfall=100.0)[0] == decision(shortfall=1000.0)[0] < 100_000


def test_doubt_takes_a_run_beyond_what_the_tolerance_is_pursued_to():
    modest = ROOMY._replace(for_tolerance=1000)
    assert decision(modest, shortfall=3.0)[0] == 1000
    assert decision(modest, doubtful=True)[0] > 1000


def test_a_skewed_sample_only_plans_and_only_once():
    replicates, restart, _ = decision(skew=0.3)
    assert restart and replicates > 1000
    assert decision(skew=0.3, planned=True) == (1000, False, False)
    assert decision(ROOMY._replace(most=1000), skew=0.3) == (1000, False, False)


def test_only_the_callers_own_cap_is_chased_from_far_away():
    far = {"replicates": 10**5, "shortfall": 1e4}
    assert decision(**far)[0] == 10**5
    assert decision(ROOMY._replace(automatic=False), **far)[0] == 10**6


def test_only_an_early_or_doubtful_sample_may_change_the_method():
    assert not decision(shortfall=1.5)[2]
    assert decision(shortfall=5.0)[2]
    assert decision(doubtful=True)[2]


@given(st.integers(1, 10**6), st.floats(0, 1e6), st.booleans(), st.floats(0, 1))
def test_no_round_shrinks_a_run_or_passes_its_cap(replicates, shortfall, doubtful, skew):
    assert (
        replicates
        <= decision(replicates=replicates, shortfall=shortfall, doubtful=doubtful, skew=skew)[0]
        <= 1e6
    )


class TestOnHostAndTraced(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_rule_is_the_same(self):
        decide = self.variant(lambda sample: for_value(np.int32(1000), sample, ROOMY, np.False_))
        with library_settings():
            found = decide(errors(shortfall=2.0, skew=0.2))
        assert tuple(found) == pytest.approx(decision(shortfall=2.0, skew=0.2))
        assert found.restart


class OneParameter(Problem):
    def __init__(self):
        self.parameter, self.perturbed = np.zeros(()), (True,)


def blocks_for(variances, blocks):
    """What a derivative of 1 with these relative variances asks for, within 1,024 blocks."""
    ones = np.ones((1, len(variances)), np.float32)
    rms = np.sqrt(1 + np.float32([variances]) * (blocks - 1))
    count, value = np.int32(blocks), 1e4 * ones[0]
    jacobian = Jacobian(count, count, 0 * value, ones, value, 0.8 * rms, rms / 100)
    with library_settings():
        return for_gradient(OneParameter(), jacobian, 0.0, np.float32(1024))


def test_a_gradient_that_may_be_zero_is_given_up_only_after_more_blocks():
    assert blocks_for([2], 8) > 8
    assert blocks_for([2], 64) == 64


def test_a_component_that_may_be_zero_does_not_stop_the_others():
    assert blocks_for([2, 0.05**2], 64) == blocks_for([0.05**2], 64) > 64
