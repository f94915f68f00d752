"""Every later version keeps what each release offered. The `release_` folders hold the records."""

import functools
import json
import math
import os
import pickle
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from catalogue import PROBLEMS
from checks import KEY, assert_log, assert_mean, assert_value, failing
from release_1 import cases
from release_1.cases import Cross, Diamond
from release_2 import cases as latest_cases

import nsmc_jax as nsmc


class Release:
    """The record and the pickles of one release."""

    def __init__(self, name):
        self.name, self.folder = name, Path(__file__).parent / name
        self.record = json.loads((self.folder / "record.json").read_text())
        pickled = list(self.record["key_paths"])
        self.estimates = [name for name in pickled if name in self.record["printed"]]
        self.built = [name for name in pickled if name not in self.estimates]
        self.bodies = self.built[: self.built.index("empty")]

    def load(self, name):
        return pickle.loads((self.folder / "pickles" / f"{name}.pickle").read_bytes())

    def __repr__(self):
        return self.name


RELEASES = FIRST, SECOND, THIRD, FOURTH = [Release(f"release_{n}") for n in (1, 2, 3, 4)]
FAILURES = {"failed": "UNBOUNDED", "no_slope": "NO_SLOPE", "missed_peak": "MISSED_PEAK"}

# The cases of a release include those of the releases before it.
bodies = functools.cache(latest_cases.bodies)
others = functools.cache(latest_cases.others)
# One function for all tests, so that the same body from two releases is compiled once.
contains = jax.jit(lambda body, points: body.contains(points))

each_release = pytest.mark.parametrize("release", RELEASES, ids=repr)


def each_pickle(group, slow_ones=()):
    pairs = [
        slow(release, name) if name in slow_ones else (release, name)
        for release in RELEASES
        for name in getattr(release, group)
    ]
    return pytest.mark.parametrize(("release", "name"), pairs, ids=str)


def find(path):
    module, *names = path.split(".")
    return functools.reduce(getattr, names, cases.MODULES[module])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def quick_for(chosen, names):
    return [name if name in chosen else slow(name) for name in names]


@pytest.mark.core
@each_release
def test_public_names_remain(release):
    for path in release.record["names"]:
        find(path)
        module, name, *_ = path.split(".")
        assert name in cases.MODULES[module].__all__


@pytest.mark.core
@each_release
def test_parameters_remain_and_new_ones_are_optional_keywords(release):
    for path, old in release.record["signatures"].items():
        new = cases.parameters(find(path))
        names = {name for name, _, _ in old}
        assert [p for p in new if p[0] in names] == old, path
        for name, kind, default in new:
            assert name in names or (kind == "KEYWORD_ONLY" and default is not None), (path, name)


@each_release
def test_status_codes_remain(release):
    statuses = release.record["statuses"]
    assert {name: int(nsmc.Status[name]) for name in statuses} == statuses
    assert all(nsmc.Status(code).message for code in statuses.values())


def test_errors_and_warnings_are_caught_as_before(tmp_path):
    assert issubclass(nsmc.EstimateWarning, UserWarning)
    assert issubclass(nsmc.PolytopeFileWarning, UserWarning)
    path = tmp_path / "bad.ine"
    path.write_text("begin\n1 3 integer\n1 one 0\nend\n")
    with pytest.raises(ValueError, match="one") as caught:
        nsmc.read_polytope(path)
    assert isinstance(error := caught.value, nsmc.PolytopeFileError)
    assert (error.path, error.line) == (str(path), 3)
    assert error.reason in str(error)


def test_a_solution_keeps_its_attributes():
    solution = nsmc.minimize(KEY, lambda key, x: x**2, 1.0, optax.sgd(0.25), steps=2)
    for release in RELEASES:
        assert set(release.record["solution"]) <= set(dir(solution))
    assert (solution.ok, solution.reason, solution.params) == (True, "finished", 0.25)
    np.testing.assert_array_equal(solution.history, [1, 1 / 4, 1 / 16])


@pytest.mark.core
@each_pickle("built")
def test_a_pickle_is_like_a_new_object(release, name):
    old, new = release.load(name), bodies()[name][0] if name in release.bodies else others()[name]
    assert type(old) is type(new)
    assert cases.key_paths(old) == cases.key_paths(new) == release.record["key_paths"][name]
    assert jax.tree.structure(old) == jax.tree.structure(new)
    for thing in (old, new):
        assert set(release.record["attributes"][name]) <= set(dir(thing))
        assert (
            cases.key_paths(pickle.loads(pickle.dumps(thing))) == release.record["key_paths"][name]
        )
    assert type(new).__name__ in repr(old)
    for a, b in zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True):
        if not isinstance(b, jax.Array):
            assert a == b
            continue
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        # A chart's basis is the choice of a factorisation, which differs between machines.
        if name not in ("chart", "constraints", "empty"):
            np.testing.assert_array_equal(a, b)


@pytest.mark.core
@each_pickle("bodies", slow_ones=["stl_mesh", "far_mesh"])
def test_a_pickled_body_holds_its_points(release, name):
    _, inside, outside, _ = bodies()[name]
    body = release.load(name)
    assert (body.dim, body.ambient_dim) == (3 if "mesh" in name else 2, len(inside))
    assert contains(body, np.array([inside, outside], float)).tolist() == [True, False]


@pytest.mark.parametrize("name", quick_for(["chart"], SECOND.bodies))
def test_a_pickled_body_has_its_volume(name):
    oldest = next(release for release in RELEASES if name in release.bodies)
    estimate = nsmc.volume(KEY, oldest.load(name), num_samples=4096)
    assert_log(estimate, math.log(bodies()[name][3]), 0.03)


@pytest.mark.slow
def test_a_pickled_empty_polytope_says_so():
    failing(nsmc.Status.EMPTY, nsmc.volume, KEY, FIRST.load("empty"))


@pytest.mark.parametrize(
    ("release", "method", "frame"),
    [
        (FIRST, "sobol", "frame"),
        slow(FIRST, "independent", "plain_frame"),
        slow(FIRST, "annealed", "frame"),
        slow(FIRST, "staged", "frame"),
        slow(SECOND, "independent", "diagonal_frame"),
    ],
    ids=str,
)
def test_pickled_methods_and_frames_work(release, method, frame):
    options = {"method": release.load(method), "frame": release.load(frame), "num_samples": 4096}
    assert_log(nsmc.volume(KEY, release.load("ball"), **options), math.log(4 * math.pi), 0.03)


@pytest.mark.core
@each_release
def test_pickled_frames_and_segments_keep_their_meaning(release):
    frame = release.load("frame")
    np.testing.assert_allclose(frame.point(jnp.ones(2)), [4, 3])
    np.testing.assert_allclose(frame.log_det(), math.log(6), rtol=1e-6)
    np.testing.assert_allclose(release.load("plain_frame").point(jnp.ones(2)), [2, 1])
    assert [part.tolist() for part in release.load("segments")] == [[-1, 0], [2, 0], 0]


@pytest.mark.core
@each_pickle("estimates")
def test_a_pickled_estimate_reads_as_it_did(release, name):
    estimate = release.load(name)
    assert type(estimate) is nsmc.Estimate
    assert cases.key_paths(estimate) == release.record["key_paths"][name]
    assert set(release.record["attributes"][name]) <= set(dir(estimate))
    assert str(estimate) == str(jax.jit(lambda x: x)(estimate)) == release.record["printed"][name]
    assert estimate.status == nsmc.Status[FAILURES.get(name, "OK")]
    if estimate.ok:
        recorded = np.array(release.record["intervals"][name]).astype(estimate.value.dtype)
        np.testing.assert_allclose(estimate.interval(), recorded, rtol=1e-5)


@pytest.mark.core
@each_release
def test_pickled_estimates_combine_as_they_did(release):
    both = nsmc.combine(release.load("scalar"), release.load("second_scalar"))
    assert str(both) == release.record["printed"]["combined"]
    np.testing.assert_allclose(both.interval(), release.record["intervals"]["combined"], rtol=1e-5)
    assert (
        nsmc.combine(release.load("scalar"), release.load("failed")).status == nsmc.Status.UNBOUNDED
    )


@pytest.mark.core
def test_estimates_of_different_releases_combine():
    both = nsmc.combine(FIRST.load("scalar"), SECOND.load("second_scalar"))
    assert_value(both, 6, 0.1)
    for name in ("no_slope", "missed_peak"):
        mixed = nsmc.combine(FIRST.load("scalar"), SECOND.load(name))
        assert mixed.status == nsmc.Status[FAILURES[name]]


@pytest.mark.core
def test_a_pickled_diagonal_frame_and_black_box_keep_their_meaning():
    frame = SECOND.load("diagonal_frame")
    np.testing.assert_allclose(frame.point(jnp.ones(2)), [3, 3])
    np.testing.assert_allclose(frame.log_det(), math.log(6), rtol=1e-6)
    assert SECOND.load("black_box")([2, 3]) == [2, 9]


@pytest.mark.core
@pytest.mark.parametrize("name", ["mesh", "far_mesh"])
def test_a_pickled_mesh_keeps_its_faces(name):
    np.testing.assert_array_equal(SECOND.load(name).faces[:4], latest_cases.FACES)


@pytest.mark.core
@pytest.mark.parametrize("name", SECOND.record["results"])
def test_a_pickled_result_reads_as_it_did(name):
    result, recorded = SECOND.load(name), SECOND.record["results"][name]
    assert repr(result) == recorded["printed"]
    for attribute in recorded["attributes"]:
        getattr(result, attribute)
    assert result.ok == (name != "capped_gradient")


def test_a_pickled_dict_of_estimates_reads_as_it_did():
    moments = THIRD.load("dict")
    for name, truth in {"mass": 6, "first": [6, 15], "wave": 6 + 15j}.items():
        assert_value(moments[name], np.array(truth), 0.1)
    assert str(nsmc.combine(moments)["wave"]) == THIRD.record["printed"]["complex"]


@pytest.mark.parametrize("name", quick_for(["level-set-3"], FOURTH.record["plans"]))
def test_a_pickled_plan_still_steps(name):
    problem, plan = PROBLEMS[name], FOURTH.load(name)
    assert problem.method in repr(plan)
    case = problem.build()
    assert_log(case.run(1, method=plan), case.log_value, 0.1)


@pytest.mark.slow
def test_a_pickled_polygon_has_its_area():
    assert_log(nsmc.volume(KEY, FOURTH.load("polygon")), math.log(3), 1e-4)


@pytest.mark.slow
def test_a_pickled_mesh_keeps_its_digits_far_from_the_origin():
    assert_log(nsmc.volume(KEY, THIRD.load("exact_mesh")), math.log(4 / 3), 0.01)


@pytest.mark.parametrize(("release", "name"), [(THIRD, "segments"), (SECOND, "solution")], ids=str)
def test_a_pickle_of_a_class_that_has_moved_opens_before_the_package_is_imported(release, name):
    path = release.folder / "pickles" / f"{name}.pickle"
    code = "import pickle, sys; print(type(pickle.load(open(sys.argv[1], 'rb'))).__name__)"
    assert (
        subprocess.check_output([sys.executable, "-c", code, path], text=True).strip()
        == name.title()
    )


@pytest.mark.parametrize("release", [SECOND, THIRD], ids=repr)
def test_a_pickled_gradient_is_like_a_new_one(release):
    old = release.load("gradient")
    new = nsmc.gradient(KEY, lambda key, ball: ball.radius**2, SECOND.load("ball"), max_repeats=8)
    assert type(old) is type(new)
    assert set(SECOND.record["results"]["gradient"]["attributes"]) <= set(dir(new))
    assert jax.tree.structure((old.value, old.stderr)) == jax.tree.structure((new.value,) * 2)
    assert old.value.radius == new.value.radius == 4
    assert np.all(np.abs(old.value.center - 1) <= 4 * old.stderr.center)


@pytest.mark.parametrize("release", [SECOND, THIRD], ids=repr)
def test_a_pickled_solution_resumes(release):
    old = release.load("solution")
    np.testing.assert_array_equal(old.history, [4, 1, 0.75**2])
    loss, optimizer = latest_cases.counted_loss, latest_cases.slowing_descent()
    new = nsmc.minimize(
        KEY, loss, old.params, optimizer, steps=1, state=old.state, opt_state=old.opt_state
    )
    assert type(old) is type(new)
    assert new.params.radius == 0.75 * (1 - 2 / 16)
    assert new.state > old.state


def assert_combines_with(old, new, truth, max_stderr):
    assert jax.tree.structure(old) == jax.tree.structure(new)
    for a, b in zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
    assert_value(new, truth, max_stderr)
    assert_value(both := nsmc.combine(old, new), truth, max_stderr)
    assert both.num_samples == old.num_samples + new.num_samples


def test_a_pickled_estimate_combines_with_a_new_one():
    new = nsmc.volume(KEY, cross().replace(reach=1.75), num_samples=4096)
    for release in RELEASES:
        assert_combines_with(release.load("scalar"), new, 6, 0.1)


@pytest.mark.slow
def test_a_pickled_vector_combines_with_a_new_one():
    box = FIRST.load("box")
    new = nsmc.integrate(KEY, lambda x: x * jnp.array([-1.0, 1]), box, num_samples=4096)
    for release in RELEASES:
        assert_combines_with(release.load("vector"), new, [-6, 15], 0.2)


def cross():
    """Far from the origin, where only its anchor leads. Its area is 4 reach - 1."""
    return Cross(jnp.array([5.0, -4.0]), 2.0)


def test_a_subclass_is_a_pytree_without_its_static_attributes():
    assert cases.key_paths(cross()) == [".reach", ".middle"]
    doubled = jax.tree.map(lambda x: 2 * x, cross().replace(reach=3.0))
    assert (type(doubled), doubled.reach, doubled.axes) == (Cross, 6, 2)
    assert Diamond(1.0).geometry == "convex"
    np.testing.assert_array_equal(Diamond(1.0).anchor(), [0, 0])


@pytest.mark.parametrize("name", quick_for(["cross"], ["cross", "diamond"]))
def test_a_subclass_has_a_volume_and_a_gradient(name):
    body, _, _, truth = bodies()[name]

    @functools.partial(jax.grad, has_aux=True)
    def gradient(body, key):
        estimate = nsmc.volume(key, body, num_samples=4096)
        return estimate.value, estimate

    gradients, estimates = zip(
        *(gradient(body, key) for key in jax.random.split(KEY, 16)), strict=True
    )
    assert type(gradients[0]) is type(body)
    assert_log(estimates[0], math.log(truth), 0.02)
    draws = [np.hstack(jax.tree.leaves(x)) for x in gradients]
    assert_mean(draws, {"cross": [4, 0, 0], "diamond": [12]}[name], 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", [nsmc.Independent(sobol=False), nsmc.Annealed()], ids=repr)
@pytest.mark.parametrize("name", ["cross", "diamond"])
def test_a_subclass_works_with_each_method(name, method):
    body, _, _, truth = bodies()[name]
    assert_log(nsmc.volume(KEY, body, method=method, num_samples=2048), math.log(truth), 0.03)


@pytest.mark.slow
def test_a_subclass_has_integrals():
    assert_value(nsmc.integrate(KEY, lambda x: x, cross(), num_samples=4096), [35, -28], 0.7)


def test_a_subclass_has_a_probability():
    # Turned by 45°, the diamond is a square of half-width size / √2.
    estimate = nsmc.gaussian_probability(KEY, Diamond(2.0), num_samples=4096)
    assert_log(estimate, 2 * math.log(math.erf(1)), 0.01)


@pytest.mark.slow
def test_a_subclass_has_a_frame_and_samples():
    frame = nsmc.fit_frame(KEY, cross())
    np.testing.assert_array_equal(frame.origin, cross().middle)
    points = nsmc.sample(KEY, cross(), 2048, frame=frame)
    assert cross().contains(points).all()
    assert_mean((np.abs(points - cross().middle[None]) < 0.5).all(axis=1), 1 / 7, 0.01)


@pytest.mark.parametrize(
    ("build", "truth"),
    [
        (lambda: nsmc.Difference(Diamond(3.0), Cross(jnp.array([0.2, 0.1]), 1.5)), 13),
        slow(lambda: nsmc.Union(Diamond(3.0), cross()), 25),
        slow(lambda: nsmc.Intersection(cross(), nsmc.Box([4, -5], [6, -3])), 3),
        slow(lambda: nsmc.Intersection(Diamond(3.0), nsmc.Box([0, 0], [4, 4])), 4.5),
        slow(lambda: nsmc.Affine(cross(), [[2, 1], [0, 3]], [1, 1]), 42),
    ],
    ids=["difference", "union", "star intersection", "convex intersection", "affine"],
)
def test_a_subclass_works_in_set_operations(build, truth):
    estimate = nsmc.volume(KEY, build(), num_samples=2**14)
    assert_log(estimate, math.log(truth), 0.01)


def command(*arguments):
    """Run `nsmc`, with JAX's own settings for a cache left out."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
    line = [sys.executable, "-m", "nsmc_jax", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, env=environment, check=False)


def write_square(folder, rows=4):
    """[-1, 1]², or with fewer rows an unbounded part of the plane."""
    lines = ["1 1 0", "1 -1 0", "1 0 1", "1 0 -1"][:rows]
    path = folder / "square.ine"
    path.write_text("\n".join(["begin", f"{rows} 3 integer", *lines, "end", ""]))
    return path


def test_the_command_keeps_its_flags_and_json_keys(tmp_path):
    run = command("volume", write_square(tmp_path), "--rtol", 0.005, "--seed", 3, "--json")
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)
    assert (found["dim"], found["status"]) == (2, "ok")
    assert 0 < found["rel_stderr"] <= 0.005
    assert abs(found["log_value"] - math.log(4)) <= 4 * found["rel_stderr"]
    assert found["value"] == pytest.approx(math.exp(found["log_value"]))


def test_the_command_exits_with_2_for_input_that_it_cannot_read(tmp_path):
    run = command("volume", tmp_path / "absent.ine")
    assert (run.returncode, run.stdout) == (2, "")
    assert "absent.ine" in run.stderr


@pytest.mark.slow
def test_the_command_exits_with_1_for_an_estimate_that_is_not_ok(tmp_path):
    run = command("volume", write_square(tmp_path, rows=3), "--json")
    assert run.returncode == 1
    expected = {"value": None, "log_value": None, "dim": 2, "status": "unbounded"}
    assert expected.items() <= json.loads(run.stdout).items()


@pytest.mark.slow
def test_the_command_keeps_its_name_and_version_flag():
    (script,) = entry_points(group="console_scripts", name="nsmc")
    assert callable(script.load())
    run = command("--version")
    assert (run.returncode, run.stdout.split()[0]) == (0, "nsmc")
    assert command("volume", "square.ine", "--unknown").returncode == 2
