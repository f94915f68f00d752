"""The `nsmc` command."""

import dataclasses
import json
import math
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import nsmc_jax as nsmc
from nsmc_jax import Status
from nsmc_jax._io import command
from nsmc_jax._io.command import main

log = math.log


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.fixture
def run(capsys):
    def run(*arguments):
        code = main(["volume", *map(str, arguments)])
        out, err = capsys.readouterr()
        assert all(line.startswith("nsmc: ") for line in err.splitlines()) or "usage" in err
        assert "failed with" not in err
        if out and "--json" in arguments:
            out = json.loads(out, parse_constant=pytest.fail)
        return code, out, err

    return run


def write_cube(folder, side=2, count=6):
    rows = f"0 1 0 0\n0 0 1 0\n0 0 0 1\n{side} -1 0 0\n{side} 0 -1 0\n{side} 0 0 -1"
    (folder / "cube.ine").write_text(f"begin\n{count} 4 real\n{rows}\nend\n")
    return folder / "cube.ine"


@pytest.fixture
def cube(tmp_path):
    return write_cube(tmp_path)


def stub(log_value=0.0, status=Status.OK):
    blank = nsmc.Estimate(*np.ones(len(dataclasses.fields(nsmc.Estimate))))
    given = {"log_value": log_value, "rel_stderr": 0.005, "status": np.array(status)}
    return dataclasses.replace(blank, **given, _log_noise=log_value + log(0.005))


def assert_covers(result, truth, truth_error=0.0):
    assert result["status"] == "ok"
    assert 0 < result["rel_stderr"] <= 0.01
    assert abs(result["log_value"] - truth) <= 4 * math.hypot(result["rel_stderr"], truth_error)
    assert result["value"] == pytest.approx(math.exp(result["log_value"]), rel=1e-12, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dim", "truth", "truth_error"),
    [
        ("cdd_sampleh5.ine", 2, log(1 / 2), 0),
        ("lrs_perm4.ine", 3, log(32), 0),
        ("lrs_manpage_cube_output.ext", 3, log(8), 0),
        ("cdd_reg24-5.ine", 4, log(1 / 2), 0),
        ("vinci_rv_8_10.ine", 8, log(1.409639678063e19), 0),
        ("latte_rv_8_10.ext", 8, log(1.409639678063e19), 0),
        ("lrs_kq20_11.ine", 10, 11.420, 0.006),
        ("vinci_Fm_6.ine", 15, log(286113.5464855), 0),
        ("rvolesti_cross_10.ext", 10, log(2**10 / math.factorial(10)), 0),
        ("volesti_e_coli.ine", 24, 71.891, 0.005),
    ],
)
def test_public_volumes(run, polytopes, name, dim, truth, truth_error):
    code, result, _ = run(polytopes / name, "--json")
    assert (code, result["dim"]) == (0, dim)
    assert_covers(result, truth, truth_error)


@pytest.mark.parametrize(
    ("name", "status", "value"),
    [
        ("cdd_kkd18_4.ine", "precision", None),
        ("cdd_nonfull.ine", "flat", 0),
        slow("cdd_infeas.ine", "empty", 0),
        slow("cdd_sampleh1.ine", "unbounded", None),
        slow("cdd_samplev2.ext", "unbounded", None),
        slow("lrs_vol1.ext", "flat", 0),
    ],
)
def test_public_defects(run, polytopes, name, status, value):
    code, result, err = run(polytopes / name, "--json")
    assert (code, result["status"], result["value"]) == (1, status, value)
    assert result["log_value"] is None
    assert err.startswith(f"nsmc: {status}: ") and err.count("\n") == 1


@pytest.mark.core
def test_plain_output_seeds_and_warnings(run, tmp_path):
    path = write_cube(tmp_path, count=5)
    code, out, err = run(path)
    assert code == 0 and "±" in out
    assert float(out.split()[0]) == pytest.approx(8, rel=0.04)
    assert err.startswith("nsmc: warning: ") and "says 5 rows" in err and err.count("\n") == 1
    first, again, other = (run(path, "--json", "--seed", seed)[1] for seed in (1, 1, 2))
    assert first == again != other


def test_a_body_beyond_float32_is_retried_in_float64(run, tmp_path):
    code, result, _ = run(write_cube(tmp_path, side=1e60), "--json")
    assert code == 0
    assert_covers(result, 180 * log(10))


def test_an_imprecise_estimate_is_retried_once(run, cube, monkeypatch):
    calls = []

    def volume(key, body, rtol, progress):
        calls.append((jax.config.jax_enable_x64, rtol, progress))
        return stub(status=Status.PRECISION)

    monkeypatch.setattr(command, "volume", volume)
    assert run(cube, "--json", "--rtol", "0.2")[0] == 1
    assert calls == [(False, 0.2, False), (True, 0.2, False)]


def test_float64_is_used_from_the_start(run, cube, monkeypatch):
    types = []
    monkeypatch.setattr(
        command, "volume", lambda key, body, **_: types.append(body.A.dtype) or stub()
    )
    assert run(cube, "--float64")[0] == run(cube)[0] == 0
    assert types == ["float64", "float32"]


def test_a_flat_file_names_the_flag_that_measures_it(run, tmp_path):
    path = tmp_path / "flat.ine"
    path.write_text("nonnegative begin 2 5 integer 1 -1 -1 -1 -1 -1 1 1 1 1 end")
    code, _, err = run(path)
    assert code == 1 and err.startswith("nsmc: flat: ") and "--implied-equalities" in err
    code, result, _ = run(path, "--implied-equalities", "--json")
    assert (code, result["dim"]) == (0, 3)
    assert_covers(result, log(1 / 3))


@pytest.mark.parametrize("log_value", [-1000.0, 1000.0])
def test_values_out_of_range_are_null(run, cube, monkeypatch, log_value):
    monkeypatch.setattr(command, "volume", lambda *_, **__: stub(log_value))
    expected = {"value": None, "log_value": log_value, "rel_stderr": 0.005, "dim": 3}
    assert run(cube, "--json") == (0, {**expected, "status": "ok"}, "")


def test_interrupts(run, cube, monkeypatch):
    interrupt = KeyboardInterrupt()

    def volume(*_, **__):
        raise interrupt

    monkeypatch.setattr(command, "volume", volume)
    assert run(cube, "--json") == (1, "", "nsmc: interrupted before there was an estimate\n")
    interrupt.estimate = stub(status=Status.INTERRUPTED)
    code, result, _ = run(cube, "--json")
    assert (code, result["status"], result["value"]) == (1, "interrupted", 1)


def test_unreadable_input(run, tmp_path):
    (tmp_path / "cut.ine").write_text("begin\n2 2 real\n1 1\n")
    for name, reason in [("cut.ine", "cut.ine, line 3"), ("absent.ine", "absent.ine"), ("", "")]:
        code, out, err = run(tmp_path / name, "--json")
        assert (code, out) == (2, "") and reason in err and err.count("\n") == 1


@pytest.mark.parametrize(
    "option", ["--rtol=0", "--rtol=nan", "--rtol=5", "--rtol=1%", "--seed=-1", "--seed=4294967296"]
)
def test_bad_options(run, cube, option):
    code, out, err = run(cube, option)
    assert (code, out) == (2, "") and f"argument {option[:6]}: expected" in err


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out.startswith("nsmc 0.")


def test_an_unwritable_cache_is_skipped(run, cube, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(cube))
    code, result, err = run(cube, "--json")
    assert (code, err) == (0, "")
    assert_covers(result, log(8))


def test_a_closed_pipe_is_quiet():
    read, write = os.pipe()
    os.close(read)
    arguments = [sys.executable, "-m", "nsmc_jax", "--version"]
    done = subprocess.run(arguments, stdout=write, stderr=subprocess.PIPE)
    os.close(write)
    assert (done.returncode, done.stderr) == (1, b"")


@pytest.mark.slow
def test_new_processes_load_the_cache_and_replace_a_damaged_entry(cube, tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}

    def launch():
        arguments = [sys.executable, "-m", "nsmc_jax", "volume", str(cube), "--json"]
        done = subprocess.run(arguments, env=environment, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout, {path: path.read_bytes() for path in tmp_path.glob("*/*-cache")}

    first, entries = launch()
    assert entries and launch() == (first, entries)
    assert {path.name for path in tmp_path.iterdir()} == {"cube.ine", "nsmc_jax"}
    damaged = min(entries)
    damaged.write_bytes(entries[damaged][:40])
    assert launch()[0] == first and damaged.stat().st_size > 40
