"""Complex integrands and dicts of integrands."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, ON_CPU, assert_value
from scipy.special import j1, jv

import nsmc_jax as nsmc

CENTRE = np.array([0.5, 0.0])
OPTIONS = {"method": nsmc.Independent(), "num_samples": 2048}


def moments(x, k):
    wave = jnp.exp(jax.lax.complex(0 * k, k * x[0]))
    return {"wave": wave, "real": {"mass": 1, "moment": [x[0], x[1]], "none": 0.0}}


def run(key, k):
    return nsmc.integrate(key, moments, nsmc.Ball(CENTRE, 1), (k,), **OPTIONS)


def transform(k):
    """Fourier's, of the disc."""
    return 2 * np.pi * j1(k) / k * np.exp(0.5j * k)


def test_a_dict_has_an_estimate_at_each_leaf_and_only_complex_ones_are_complex():
    found = run(KEY, 2.0)
    assert_value(found["wave"], transform(2), 0.03)
    assert_value(found["real"]["mass"], math.pi, 1e-4)
    assert_value(found["real"]["moment"], math.pi * CENTRE, 1e-3)
    assert found["real"]["moment"].value.dtype == found["wave"].stderr.dtype == np.float32
    assert found["wave"].value.dtype == np.complex64


def test_a_complex_estimate_converts_prints_and_combines():
    runs = [run(key, 2.0) for key in jax.random.split(KEY, 40)]
    waves = [found["wave"] for found in runs]
    one, values = waves[0], np.array([x.value for x in waves])
    assert complex(one) == pytest.approx(values[0], rel=1e-5)
    assert one.log_value == pytest.approx(np.log(abs(values[0])), abs=1e-5)
    assert one.rel_stderr == pytest.approx(float(one.stderr) / abs(values[0]), rel=1e-5)
    assert complex(str(one).split(" ± ")[0]) == pytest.approx(values[0], abs=0.01)
    assert str(pickle.loads(pickle.dumps(one))) == str(one)
    with pytest.raises(TypeError, match="complex"):
        float(one)
    low, high = map(complex, one.interval(0.9999))
    assert low.real < transform(2).real < high.real and low.imag < transform(2).imag < high.imag
    assert 0.7 < np.sqrt(np.mean(abs(values - transform(2)) ** 2)) / one.stderr < 1.3
    whole = nsmc.combine(*runs)["wave"]
    assert complex(whole) == pytest.approx(values.mean(), rel=1e-5)
    assert_value(whole, transform(2), 0.005)


def test_derivatives_under_jit_and_vmap_are_not_spoilt_by_a_leaf_that_is_zero():
    def fields(k):
        found = run(KEY, k)
        wave = found["wave"]
        return jnp.stack([wave.value.imag, wave.log_value, found["real"]["mass"].log_value])

    k = np.array([0.0, 2.0])
    found = jax.jit(jax.vmap(jax.jacrev(fields)))(k)
    np.testing.assert_allclose(found[0], [math.pi / 2, 0, 0], atol=1e-4)
    slope = (transform(2.0001) - transform(1.9999)).imag / 0.0002
    np.testing.assert_allclose(found[1], [slope, -jv(2, 2) / j1(2), 0], atol=0.04)


@pytest.mark.parametrize(
    ("fn", "options", "message"),
    [
        (lambda x: 1j, {"log": True}, "log=True"),
        (lambda x: {}, {}, "dict that holds"),
        (lambda x: {"a": None}, {}, "dict that holds"),
    ],
)
def test_what_makes_no_sense_is_refused(fn, options, message):
    with pytest.raises(TypeError, match=message):
        nsmc.integrate(KEY, fn, nsmc.Ball(CENTRE, 1), **options)


@pytest.mark.parametrize("phase", [1, 1j, 1 + 1j])
def test_a_tolerance_is_relative_to_the_modulus(phase):
    def wave(x, phase):
        return phase * jnp.exp(jax.lax.complex(0 * x[0], 2 * x[0] - 1))

    body, args = nsmc.Ball(CENTRE, 1), (np.array(phase, np.complex64),)
    origin = nsmc.Frame([0.2, 0.1])  # from which the sine's lines do not cancel
    found = nsmc.integrate(KEY, wave, body, args, rtol=0.01, frame=origin, method=OPTIONS["method"])
    assert_value(found, phase * abs(transform(2)), 0.01 * abs(phase * transform(2)))
    assert found.num_samples < 2**17 or not ON_CPU
