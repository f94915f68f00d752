"""Bodies bounded by triangles."""

import itertools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from checks import KEY, assert_log, assert_mean, assert_value, failing, skew
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.transform import Rotation

import nsmc_jax as nsmc
from nsmc_jax import Affine, Difference, Intersection, Status, TriangleMesh

slow = pytest.mark.slow
KEYS = jax.random.split(KEY, 12)
TURN = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()


def voxels(*cells):
    """The surface of unit cubes at whole-numbered corners, wound outwards."""
    cells, corners, eye = set(cells), [], np.eye(3, dtype=int)
    for cell, axis, side in itertools.product(sorted(cells), range(3), (0, 1)):
        if tuple(cell + (2 * side - 1) * eye[axis]) not in cells:
            u, v = eye[(axis + 1) % 3], eye[(axis + 2) % 3]
            square = (cell + side * eye[axis] + [0 * u, u, u + v, v])[:: 2 * side - 1]
            corners.extend(square[[0, 1, 2, 0, 2, 3]])
    vertices, faces = np.unique(corners, axis=0, return_inverse=True)
    return vertices.astype(float), faces.reshape(-1, 3)


def tube(p, q, radius, around, across):
    """Around a (p, q) torus knot; (1, 0) gives a torus."""
    s, angle = (np.arange(n) * 2 * np.pi / n for n in (around, across))
    outward = np.stack([np.cos(p * s), np.sin(p * s), 0 * s], axis=1)
    normal = np.cos(q * s)[:, None] * outward + np.outer(np.sin(q * s), [0, 0, 1])
    path = outward + 0.4 * bool(q) * normal
    side = np.cross(np.roll(path, -1, 0) - np.roll(path, 1, 0), normal)
    side /= np.linalg.norm(side, axis=1, keepdims=True)
    rings = np.cos(angle)[:, None] * normal[:, None] + np.sin(angle)[:, None] * side[:, None]
    a = np.arange(around * across).reshape(around, across)
    b, c, d = np.roll(a, -1, 1), np.roll(a, (-1, -1), (0, 1)), np.roll(a, -1, 0)
    faces = np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)
    return (path[:, None] + radius * rings).reshape(-1, 3), faces


def concatenated(*meshes):
    starts = np.cumsum([0] + [len(vertices) for vertices, _ in meshes])
    faces = [faces + start for (_, faces), start in zip(meshes, starts, strict=False)]
    return np.vstack([vertices for vertices, _ in meshes]), np.vstack(faces)


def soup(vertices, faces):
    return vertices[faces].reshape(-1, 3), np.arange(faces.size).reshape(-1, 3)


def exact(vertices, faces):
    """The volume and its gradient in the vertices, by the divergence theorem."""
    corners, gradient = vertices[faces], np.zeros_like(vertices)
    np.add.at(gradient, faces, np.cross(np.roll(corners, -1, 1), np.roll(corners, -2, 1)) / 6)
    return np.linalg.det(corners).sum() / 6, gradient


def with_gradient(estimator):
    def value(*args):
        estimate = estimator(*args)
        return estimate.value, estimate

    return jax.grad(value, has_aux=True)


def assert_gradient(estimator, x, value, gradient, max_stderr, **options):
    runs = [with_gradient(estimator)(jnp.array(x), key) for key in KEYS]
    assert_log(runs[0][1], math.log(value), 0.01)
    assert_mean([found for found, _ in runs], gradient, max_stderr, **options)


V, F = voxels((0, 0, 0))
ELL = voxels((0, 0, 0), (1, 0, 0), (0, 1, 0))
CUBE = TriangleMesh(V, F)
# Its centre lies in the planes of four faces.
STEPS = voxels((0, 0, 0), (1, 1, 0), (0, 0, 1), (1, 1, 1))


@jax.jit
def lines(mesh, origins, directions):
    return jax.vmap(mesh.segments)(origins, directions)


def test_lines_through_edges_and_vertices_count_once():
    mesh = TriangleMesh(*voxels(*itertools.product(range(4), repeat=3)))
    ways = [way for way in itertools.product([-1.0, 0, 1], repeat=3) if any(way)]
    points = np.array(list(itertools.product([0.5, 1, 2, 3], repeat=3)))
    origins, ways = np.repeat(points, len(ways), axis=0), np.tile(ways, (len(points), 1))
    found = lines(mesh, origins, ways)
    ahead = np.where(ways == 0, 9, np.where(ways > 0, 4 - origins, origins)).min(axis=1)
    back = np.where(ways == 0, 9, np.where(ways > 0, origins, 4 - origins)).min(axis=1)
    assert not found.flags.any()
    np.testing.assert_array_equal((found.lo < found.hi).sum(axis=1), 1)
    np.testing.assert_allclose([found.lo.sum(1), found.hi.sum(1)], [-back, ahead], atol=1e-5)
    points = np.array(list(itertools.product(np.arange(-1, 5.5, 0.5), repeat=3)))
    clear = np.abs(points - 2).max(axis=-1)
    np.testing.assert_array_equal(mesh.contains(points)[clear != 2], clear[clear != 2] < 2)


GRID = list(itertools.product(range(3), repeat=3))
SHELLS = concatenated(*(voxels(cell) for cell in GRID))


@jax.jit
def on_lines(vertices, origins, directions, t):
    mesh = TriangleMesh(vertices, SHELLS[1])
    points = origins[:, None] + t[None, :, None] * directions[:, None]
    return lines(mesh, origins, directions), mesh.contains(points)


@given(st.integers(0, 2**32 - 1))
def test_lines_aimed_at_vertices_and_edges_agree_with_the_cells(seed):
    """Some of 27 cubes, which share faces, under a linear map; the rest shrink to points."""
    rng = np.random.default_rng(seed)
    filled, matrix = rng.random(27) < 0.6, skew(3, 5, seed)
    filled[0] = True
    vertices = SHELLS[0] * np.repeat(filled, 8)[:, None]
    targets = vertices[SHELLS[1][rng.integers(12 * 27, size=128)]]
    origins = targets[:, 0] + rng.choice([0, 0.5], (128, 1)) * (targets[:, 1] - targets[:, 0])
    directions, t = rng.normal(size=(128, 3)), rng.uniform(-3, 3, 16)
    found, inside = on_lines(vertices @ matrix, origins @ matrix, directions @ matrix, t)
    points = origins[:, None] + t[:, None] * directions[:, None]
    truth = (np.floor(points)[:, :, None] == np.array(GRID)[filled]).all(axis=-1).any(axis=-1)
    clear = np.abs(points - points.round()).min(axis=-1) > 1e-4
    lo, hi = (np.asarray(end)[:, None] for end in found[:2])
    assert not found.flags.any()
    np.testing.assert_array_equal(inside[clear], truth[clear])
    np.testing.assert_array_equal(
        ((lo < t[:, None]) & (t[:, None] < hi)).sum(2)[clear], truth[clear]
    )


def test_the_derivative_in_the_origin_is_the_normal_from_anywhere():
    mesh, direction = TriangleMesh(*ELL), jnp.array([1.0, -0.9, 0.01])
    ends = jax.jit(jax.jacfwd(lambda x: jnp.stack(mesh.segments(x, direction)[:2])[:, :2]))
    x, y = [-1, 0, 0], [0, 1 / 0.9, 0]
    np.testing.assert_allclose(ends(jnp.array([-2.0, 4.2, 0.5])), [[y, y], [x, x]], atol=1e-5)


def of_vertices(faces):
    return lambda vertices, key: nsmc.volume(key, TriangleMesh(vertices, faces))


@pytest.mark.parametrize(
    ("vertices", "faces", "volume"),
    [
        (V, F, 1),
        (V, F[:, ::-1], 1),
        (V, np.vstack([F[:5], F[5:, ::-1]]).astype(np.uint16), 1),
        (V + 1000, F, 1),
        (V * 1e-12, F, 1e-36),
        (V * [1, 1e-2, 1e-3] @ TURN, F, 1e-5),
    ],
    ids=["plain", "inward", "mixed", "far", "tiny", "thin"],
)
def test_cubes(vertices, faces, volume):
    assert_log(with_gradient(of_vertices(faces))(vertices, KEY)[1], math.log(volume), 0.005)


def test_bad_vertices_give_statuses():
    def volume(vertices):
        return with_gradient(of_vertices(F))(vertices, KEY)[1]

    assert failing(Status.FLAT, volume, V * [1, 1, 0] @ TURN).value == 0
    assert np.isnan(failing(Status.INVALID, volume, V * [1, 1, np.nan]).value)
    failing(Status.PRECISION, volume, V + 3e5)


@pytest.mark.parametrize("mesh", [(V, F), pytest.param(STEPS, marks=slow)])
def test_gradient_in_the_vertices(mesh):
    assert_gradient(of_vertices(mesh[1]), mesh[0], *exact(*mesh), 0.01)


def test_bad_input_is_refused():
    for error, match, vertices, faces in [
        (ValueError, "mesh is open", V, F[1:]),
        (ValueError, "mesh is open", *soup(V, F[1:])),
        (ValueError, "mesh is open", V, np.vstack([F, F[:1]])),
        (ValueError, "indices from 1 to 8", V, F + 1),
        (ValueError, "indices from -1 to 6", V, F - 1),
        (ValueError, "`faces` must have shape", V, F.reshape(-1, 4)),
        (ValueError, "`faces` must have shape", V, F[:0]),
        (ValueError, "three indices", V, [[0, 1, 2], [0, 1, 2, 3]]),
        (ValueError, "`vertices` must have shape", V[:, :2], F),
        (TypeError, "`faces` must hold integers", V, F + 0.0),
    ]:
        with pytest.raises(error, match=match):
            TriangleMesh(vertices, faces)
    with pytest.raises(ValueError, match="mesh is open"):
        jax.grad(lambda v: TriangleMesh(v, F[1:]).vertices.sum())(V)
    with pytest.raises(ValueError, match="mesh is open"):
        jax.jit(lambda: TriangleMesh(V, F[1:]))()
    with pytest.raises(ValueError, match="max_segments"):
        TriangleMesh(V, F, max_segments=0)


def test_only_the_vertices_are_leaves():
    assert [leaf.shape for leaf in jax.tree.leaves(CUBE)] == [(8, 3)]
    copy = pickle.loads(pickle.dumps(CUBE))
    assert jax.tree.structure(copy) == jax.tree.structure(TriangleMesh(2 * V, F.tolist()))
    np.testing.assert_array_equal(copy.faces, F)


def test_repeated_vertices_are_welded_even_when_traced():
    vertices, faces = soup(V + 1, F)
    line = jnp.array([[1.3, 1.4, 0.0]]), jnp.array([[0.0, 0, 1]])
    chord = jax.jit(lambda v, f: lines(TriangleMesh(v, f), *line))
    rounded = vertices * (1 + 1e-7 * np.random.default_rng(0).integers(-1, 2, vertices.shape))
    for each in (vertices, rounded):
        TriangleMesh(each, faces)
        found = chord(each, faces)
        np.testing.assert_allclose([found.lo.sum(), found.hi.sum()], [1, 2], rtol=1e-5)
        assert not found.flags.any()
    torn = vertices + 0.01 * np.eye(36, 3)
    assert chord(torn, faces).flags == chord(vertices, faces + 1).flags == 1 << Status.INVALID


def shifted(operation):
    return lambda shift, key: nsmc.volume(key, operation(CUBE, Affine(CUBE, np.eye(3), shift)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "shift", [[0.5, 0.5, 0.5], [0.5, 0.2, -0.7], [0.99, 0.99, 0.99], [0.998, 0.5, 0.5]], ids=str
)
def test_overlapping_cubes(shift):
    sides = 1 - np.abs(shift)
    gradient = -np.sign(shift) * sides.prod() / sides
    assert_gradient(shifted(Intersection), shift, sides.prod(), gradient, 0.03 * abs(gradient))


@pytest.mark.parametrize(("x", "status"), [(1, Status.FLAT), (1.001, Status.EMPTY)])
def test_cubes_that_do_not_overlap(x, status):
    def volume():
        gradient, estimate = with_gradient(shifted(Intersection))(jnp.array([x, 0.3, 0]), KEY)
        assert estimate.value == 0
        np.testing.assert_array_equal(gradient, 0)
        return estimate

    failing(status, volume)


@slow
def test_rays_find_a_small_overlap_and_prove_an_empty_one():
    def volume(shift):
        both = Intersection(CUBE, TriangleMesh(V + shift, F))
        return nsmc.volume(KEY, both, method=nsmc.Independent(), num_samples=2**16)

    assert_log(volume(0.99), 3 * math.log(0.01), 0.001)
    assert failing(Status.EMPTY, volume, 1.1).value == 0


@slow
def test_a_difference_of_meshes():
    assert_gradient(shifted(Difference), [0.5] * 3, 0.875, [0.25] * 3, 0.005)


@slow
def test_a_ball_that_dips_into_a_face():
    def volume(center, key):
        return nsmc.volume(key, Intersection(CUBE, nsmc.Ball(center, 0.5)))

    h = 0.002
    cap, disc = math.pi * h * h * (0.5 - h / 3), math.pi * h * (1 - h)
    assert_gradient(volume, [1.5 - h, 0.3, 0.6], cap, [-disc, 0, 0], 0.01 * disc)
    with pytest.warns(nsmc.EstimateWarning, match="empty"):
        gradient, _ = with_gradient(volume)(jnp.array([1.55, 0.3, 0.6]), KEY)
    np.testing.assert_array_equal(gradient, 0)


@slow
def test_a_plane_through_the_centre_of_a_body_that_is_no_mesh():
    def volume(b, key):
        ball = nsmc.LevelSet(lambda x: x @ x - 1, 3, geometry="general", bound=1.5, resolution=32)
        return nsmc.volume(key, Intersection(ball, nsmc.Polytope(np.eye(1, 3), b)))

    assert_gradient(volume, [0.0], 2 * math.pi / 3, [math.pi], 0.03)


@slow
@pytest.mark.parametrize("precision", ["float64"], indirect=True)
def test_a_cavity_and_degenerate_faces(precision):
    vertices, faces = concatenated((3 * V, F), (V + 0.5, F))
    mesh = TriangleMesh(vertices, np.vstack([faces, [[0, 0, 9], [3, 3, 3]]]))
    estimate = nsmc.volume(KEY, mesh)
    assert estimate.value.dtype == precision
    assert_log(estimate, math.log(26), 0.005)


@slow
def test_pieces_far_apart():
    mesh = concatenated((V, F), (2 * V + [900, 0, 0], F), (V / 2 + [900.5, 0.5, 0.5], F))
    assert_log(nsmc.volume(KEY, TriangleMesh(*mesh)), math.log(8.875), 0.005)


@slow
def test_traced_pieces_are_all_seen():
    def scattered(distance):
        corners = distance * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
        return concatenated((2 * V, F), *((V + corner, F) for corner in corners))

    volume = jax.jit(of_vertices(scattered(1)[1]))
    for distance in 10, 300:
        assert_log(volume(scattered(distance)[0], KEY), math.log(12), 0.005)


@slow
def test_many_crossings():
    plates = concatenated(*((V * [9, 9, 0.1] + [0, 0, 0.2 * i], F) for i in range(20)))
    assert_log(nsmc.volume(KEY, TriangleMesh(*plates)), math.log(162), 0.01)
    with pytest.warns(nsmc.EstimateWarning, match="max_segments=32"):
        nsmc.volume(KEY, TriangleMesh(*plates), method=nsmc.Independent())
    assert TriangleMesh(*plates, max_segments=1).contains([4, 4, 0.05])


def test_map_coordinates_keep_their_digits():
    sides, place = np.array([10.3, 7.7, 0.35]), np.array([431_250.37, 5_812_007.81, 12.4])
    house = pickle.loads(pickle.dumps(TriangleMesh(V * sides + place, F)))
    assert_log(nsmc.volume(KEY, house), np.log(sides).sum(), 1e-3)
    assert_log(nsmc.volume(KEY, house.replace(vertices=jnp.array(2 * V))), math.log(8), 1e-3)


@slow
def test_the_overlap_of_two_meshes_in_map_coordinates():
    place = np.array([431_250.37, 5_812_007.81, 12.4])
    both = Intersection(*(TriangleMesh(3 * V + place + x, F) for x in (0, 0.7)))
    assert_log(nsmc.volume(KEY, both), 3 * math.log(2.3), 1e-3)


def test_only_shells_that_pass_through_each_other_warn():
    bar = (V - 0.5) * [5, 1, 1]
    for a, b in [(V, V + 0.25), (V, V + [0.5, 0, 0]), (bar, bar[:, ::-1] * [1, 0.9, 1])]:
        with pytest.warns(UserWarning, match="pass through each other"):
            TriangleMesh(*concatenated((a, F), (b, F)))
    for a, b in [(3 * V, V + 1), (V, V + 2), (V, V + [1, 0.3, 0]), (V, bar + [0, 0.5, 1.5])]:
        TriangleMesh(*concatenated((a @ TURN, F), (b @ TURN, F)))


def test_the_area_of_a_mesh_and_its_gradient():
    def of_faces(vertices):
        a, b, c = vertices[ELL[1]].swapaxes(0, 1)
        return jnp.linalg.norm(jnp.cross(b - a, c - a), axis=1).sum() / 2

    def area(vertices):
        return nsmc.surface_area(KEY, TriangleMesh(vertices, ELL[1]))

    vertices = jnp.array(ELL[0] @ skew(3, 3))
    gradient, found = with_gradient(area)(vertices)
    assert_log(found, math.log(of_faces(vertices)), 1e-5)
    np.testing.assert_allclose(gradient, jax.grad(of_faces)(vertices), atol=1e-4)


@slow
def test_the_gradient_of_a_flux_through_a_mesh():
    def flux(vertices, key):
        return nsmc.integrate_surface(key, lambda x, n: x[0] * n[0], TriangleMesh(vertices, F))

    assert_gradient(flux, V, *exact(V, F), 0.01)


@slow
def test_a_knot_and_a_gear_need_no_options():
    manifold3d = pytest.importorskip("manifold3d")
    trimesh = pytest.importorskip("trimesh")
    angle = np.arange(320) * np.pi / 160
    outline = np.tile([41, 41, 38.75, 38.75], 80) * [np.cos(angle), np.sin(angle)]
    gear = manifold3d.CrossSection([outline.T]).extrude(8).to_mesh()
    for arrays in (tube(3, 7, 0.08, 500, 10), (gear.vert_properties, gear.tri_verts)):
        loaded = trimesh.Trimesh(*arrays)
        mesh = TriangleMesh(loaded.vertices, loaded.faces)
        assert_log(nsmc.volume(KEY, mesh), math.log(loaded.volume), 0.01)


@slow
def test_the_other_estimators():
    mesh, cells = TriangleMesh(*ELL), np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0]])
    centroid = cells.mean(axis=0) + 0.5
    assert_value(nsmc.integrate(KEY, lambda x: x, mesh), 3 * centroid, 0.02)
    points = nsmc.sample(KEY, mesh, 500)
    assert mesh.contains(points).all()
    assert_mean(points, centroid, 0.03)

    mean = np.array([1, 0.5, 0.3])
    masses, densities = (
        f(cells + 1 - mean) - f(cells - mean) for f in (stats.norm.cdf, stats.norm.pdf)
    )
    each = masses.prod(axis=1)

    def probability(mean, key):
        return nsmc.gaussian_probability(key, mesh, mean)

    assert_gradient(probability, mean, each.sum(), -each @ (densities / masses), 0.002)


@slow
def test_minimize_keeps_repeated_vertices_together():
    def loss(key, mesh):
        return (nsmc.volume(key, mesh, num_samples=4096).log_value - math.log(2)) ** 2

    solution = nsmc.minimize(KEY, loss, TriangleMesh(*soup(V, F)), optax.sgd(0.5), steps=30)
    vertices = np.asarray(solution.params.vertices, float)
    assert solution.ok and len(np.unique(vertices, axis=0)) == 8
    assert exact(vertices, solution.params.faces)[0] == pytest.approx(2, rel=0.02)


@slow
def test_poses_of_large_meshes_against_exact_intersections():
    manifold3d = pytest.importorskip("manifold3d")
    vertices, faces = tube(1, 0, 0.3, 100, 50)
    fixed = TriangleMesh(vertices, faces)

    def moved(pose, xp):
        """Turned by the Cayley transform of the first three numbers, and shifted by the rest."""
        cross = xp.cross(xp.eye(3), pose[None, :3])
        return vertices @ xp.linalg.solve(xp.eye(3) - cross, xp.eye(3) + cross) + pose[None, 3:]

    def truth(pose):
        a, b = (
            manifold3d.Manifold(manifold3d.Mesh64(points, faces.astype(np.uint64)))
            for points in (vertices, moved(pose, np))
        )
        return (a ^ b).volume()

    @jax.jit
    def volume(pose, key):
        body = Intersection(fixed, TriangleMesh(moved(pose, jnp), faces))
        return nsmc.volume(key, body)

    # A large overlap, a touch from outside, and two touches from inside.
    for pose in np.array(
        [[0.2, 0.1, 0, 0.5, 0.2, 0.1], [0.3, 0, 0, 2.59, 0, 0], [1, 0, 0, 0.59, 0, 0]]
    ):
        gradient = [(truth(pose + h) - truth(pose - h)) / 2e-5 for h in 1e-5 * np.eye(6)]
        # The two slivers of the last pose come out about 0.2% low, as the manual says.
        most = 0.03 * np.linalg.norm(gradient)
        assert_gradient(volume, pose, truth(pose), gradient, most, bias=0.003)
