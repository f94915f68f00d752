"""The catalogue of `benchmarks/`, and the command that checks it."""

import dataclasses
import json
import logging
import math

import check
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import PROBLEMS, further
from catalogue.problem import Case, Method, Problem, Result

import nsmc_jax as nsmc


def product(stderr=1e-3, status=nsmc.Status.OK, factor=1.0):
    """A stand-in for an estimator, so that the verdicts are tested without compiling one."""

    def estimate(key, params):
        logging.getLogger("nsmc_jax").debug("", extra={"method": "cubature"})
        return Result(jnp.log(factor * params.prod()), jnp.array(stderr), jnp.array(int(status)))

    return Case.from_formula(estimate, [2, 3], lambda params: np.log(params.prod()))


def broken():
    raise RuntimeError("no such body")


RIGHT = Problem(product, Method.CUBATURE, 0.01, 0.01)
WRONG = {
    "the miss is 20": lambda: product(factor=math.exp(0.01)),
    "the miss is nan": lambda: product(factor=math.nan),
    "the error bar is 0.1": lambda: product(stderr=0.1),
    "the status is heavy_tail": lambda: product(status=nsmc.Status.HEAVY_TAIL),
    "the gradient's error is 0.5": lambda: dataclasses.replace(
        product(), gradient=2 * product().gradient
    ),
    "RuntimeError: no such body": broken,
}


@pytest.fixture
def run(monkeypatch, capsys):
    """The exit code and the output of the command, on a catalogue of the given problems."""
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

    def run(problems, *arguments):
        monkeypatch.setattr(check, "PROBLEMS", problems)
        return check.main(["--jobs", "1", *map(str, arguments)]), capsys.readouterr().out

    return run


def test_a_real_problem_passes_and_fails_with_a_wrong_truth(run):
    right = PROBLEMS["subclass-2"]
    case = right.build()
    wrong = right._replace(build=lambda: dataclasses.replace(case, log_value=case.log_value + 0.01))
    assert run({"right": right})[0] == 0
    assert run({"wrong": wrong})[0] == 1


@pytest.mark.parametrize("reason", WRONG)
def test_a_wrong_answer_fails_and_the_rest_still_run(run, reason, tmp_path):
    problems = {"wrong": RIGHT._replace(build=WRONG[reason]), "right": RIGHT}
    code, output = run(problems, "--save", tmp_path / "run.json")
    assert code == 1 and f"FAILED: {reason}" in output and "1 of 2 passed" in output


def test_another_method_fails(run):
    code, output = run({"wrong": RIGHT._replace(method=Method.HMC)})
    assert code == 1 and "cubature" in output and "should be annealed HMC" in output


def test_one_wrong_member_fails_a_batch(run):
    def batch(second):
        return RIGHT._replace(build=lambda: Case.stack([product(), second]), transform="vmap")

    assert run({"right": batch(product())})[0] == 0
    assert run({"wrong": batch(dataclasses.replace(product(), log_value=1.0))})[0] == 1


def test_a_saved_run_is_read_back_and_compared(run, tmp_path):
    path = tmp_path / "run.json"
    assert run({"old": RIGHT}, "--save", path)[0] == 0
    facts, rows = check.load(path)
    assert facts["jax"] == jax.__version__ and facts["device"]
    assert [dataclasses.asdict(rows["old"])] == json.loads(path.read_text())["rows"]

    slower = dataclasses.replace(
        rows["old"], method="conditioning", later_seconds=2 * rows["old"].later_seconds
    )
    ratios = check.ratios(rows["old"], dataclasses.replace(slower, rel_stderr=2e-3))
    assert ratios == pytest.approx({"first call": 1, "later call": 1 / 2, "cost": 1 / 8})
    check.save(path, facts, [slower])
    code, output = run({"old": RIGHT, "new": RIGHT}, "--compare", path)
    assert code == 0 and "the method was conditioning" in output and "over 1 problems" in output


def test_names_and_their_starts_select(run):
    problems = dict.fromkeys(["cube-2", "cube-20", "ball-2"], RIGHT)
    for pattern, expected in {"cube": ["cube-2", "cube-20"], "cube-2": ["cube-2"]}.items():
        lines = run(problems, "--list", pattern)[1].splitlines()
        assert [line.split()[0] for line in lines] == expected


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["absent"], "no problem's name starts with 'absent'"),
        (["--compare", "absent.json"], "cannot read"),
        (["--compare", "other.json"], "was not written by --save"),
        (["--save", "absent/run.json"], "cannot write"),
        (["--jobs", "0"], "at least 1"),
    ],
)
def test_bad_arguments_are_refused_at_once(run, arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.json").write_text("[1]")
    with pytest.raises(SystemExit, match="2"):
        run({"right": RIGHT}, *arguments)
    output = capsys.readouterr()
    assert message in output.err and not output.out


def kinds_in(tree):
    """The classes of the bodies in a pytree, and of the bodies in those."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: x is not tree and isinstance(x, nsmc.Body))
    return {y for x in nodes if isinstance(x, nsmc.Body) for y in {type(x), *kinds_in(x)}}


def test_the_catalogue_reaches_every_method_estimator_and_body(monkeypatch):
    assert {problem.method for problem in PROBLEMS.values()} == {*Method, None}
    assert {x.transform for x in PROBLEMS.values()} == {"eager", "jit", "vmap", "jit-vmap"}
    estimators, bodies = set(), set()

    class Reached(Exception):
        pass

    def stand_in(name):
        def record(*arguments, **options):
            estimators.add(name)
            bodies.update(kinds_in((arguments, options)))
            raise Reached

        return record

    public = {"volume", "integrate", "surface_area", "integrate_surface", "gaussian_probability"}
    public |= {"mean", "sample", "fit_frame", "gradient", "minimize"}
    for name in public:
        monkeypatch.setattr(nsmc, name, stand_in(name))
    for problem in PROBLEMS.values():
        case = problem.build()
        assert (case.gradient is None) == (problem.max_gradient_error is None)
        params = case.params[0] if "vmap" in problem.transform else case.params
        with pytest.raises(Reached):
            (case.step or case.estimate)(jax.random.key(0), jnp.asarray(params, float))

    exported = [getattr(nsmc, name) for name in nsmc.__all__]
    kinds = {x for x in exported if isinstance(x, type) and issubclass(x, nsmc.Body)}
    assert estimators == public and kinds - bodies == {nsmc.Body}


def test_the_benchmarks_name_cases_that_exist():
    import repeats

    assert {x for table in repeats.TABLES.values() for x in table.names.split()} <= {*further.CASES}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_catalogue(name):
    assert check.check(name).failures == []
