"""Keywords and free format, as cdd and lrs read them."""

import math

import numpy as np
import pytest
import scipy.spatial
from checks import KEY, assert_log
from hypothesis import given
from hypothesis import strategies as st

import nsmc_jax as nsmc
from nsmc_jax._io import PolytopeFileError, PolytopeFileWarning
from nsmc_jax._io.bodies import prepare
from nsmc_jax._io.cdd import parse
from nsmc_jax._status import Status

ROWS = "begin\n4 3 integer\n1 1 1\n1 -1 1\n1 1 -1\n1 -1 -1\nend"


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("grammar") / "body.ine"

    def write(content):
        path.write_text(content)
        return str(path)

    return write


def meaning(path):
    table = parse(path)
    linear = "".join(str(row + 1) for row in np.flatnonzero(table.linearity))
    return "HV"[table.vertices] + linear + "+" * table.nonnegative


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("hull\n@", "V"),
        ("square V-representation @", "V"),
        ("V-representation\n@\nhull", "V"),
        ("the convex hull\nH-representation\n@", "H"),
        ("from a V-representation\nH-representation\n@", "H"),
        ("H-representation linearity 1 4 nonnegative @", "H4+"),
        ("name linearity\n2\n4 * a comment\n1\n@", "H14"),
        ("linearity 2, 1,3\n3 is the answer\n@", "H13"),
        ("linearity 1 1\n@\nlinearity 1 1", "H1"),
        ("linearity 0\n@", "H"),
        ("equality 1 2\n@", "H2"),
        ("@ partial_enumeration 1 2", "H2"),
        ("@\nvolume linearity 2 2\n3 verbose", "H23"),
        ("*linearity 1 1\n*hull\nno linearity\nwhere to begin\n@\nwe project it later", "H"),
    ],
)
def test_keywords(write, content, expected):
    assert meaning(write(content.replace("@", ROWS))) == expected


@pytest.mark.parametrize(
    ("content", "expected", "reason"),
    [
        ("@\nnonnegative", "H", "line 8: 'nonnegative' is ignored"),
        ("@\nV-representation", "H", "(?i)'v-representation'"),
        ("@\nhull", "V", "differ"),
        ("a convex hull\n@", "V", "differ"),
        ("H-representation\nof a convex hull\n@", "H", "differ"),
        ("x is nonnegative\n@", "H+", "adds x >= 0"),
        ("hull nonnegative\n@", "V+", "only to inequalities"),
        ("linearity 1 1\nlinearity 1 2\n@", "H2", "replaces"),
        ("linearity 1 1\n@\nlinearity 1 2", "H12", "adds"),
        ("* linearity 1 1\n@", "H", "comment"),
        ("* V-representation\n@", "H", "read as inequalities"),
        ("project 1 1\n@", "H", "'project' is ignored"),
        ("@\ntruncate", "H", "'truncate' is ignored"),
    ],
)
def test_doubts_are_voiced(write, content, expected, reason):
    with pytest.warns(PolytopeFileWarning, match=reason):
        assert meaning(write(content.replace("@", ROWS))) == expected


@given(st.lists(st.sampled_from(" \n\t"), min_size=20, max_size=20), st.integers(0, 19))
def test_any_layout_is_read_and_a_lost_number_is_not(write, gaps, lost):
    words = [f"{number}{gap}" for number, gap in enumerate(gaps)]
    table = parse(write(f"begin 5 4 integer {''.join(words)}end"))
    np.testing.assert_array_equal(np.ldexp(table.mantissas, table.exponents).flat, range(20))
    del words[lost]
    with pytest.raises(PolytopeFileError, match="19 numbers in all"):
        parse(write(f"begin 5 4 integer {''.join(words)}end"))


def test_numbers_lost_from_several_rows_do_not_pass_for_a_lost_row(write):
    with pytest.raises(PolytopeFileError, match="line 3"):
        parse(write("begin\n4 3 integer\n1 1\n1 -1\n1 1\n1 -1 -1\nend"))


def points_file(rows, options=""):
    numbers = "\n".join(" ".join(map(str, row)) for row in rows)
    return f"hull {options}\nbegin\n{len(rows)} {len(rows[0])} rational\n{numbers}\nend"


@given(st.lists(st.sampled_from([1, 2, 7, 10**400]), min_size=3, max_size=3))
def test_points_are_divided_by_their_first_column(write, weights):
    corners = [(1, 1), (4, 1), (1, 6)]
    rows = [(w, w * x, w * y) for w, (x, y) in zip(weights, corners, strict=True)]
    np.testing.assert_allclose(prepare(parse(write(points_file(rows))), np.float32)[0], corners)


def test_a_point_with_a_free_weight_makes_a_cone(write):
    content = points_file([(1, 0, 0), (1, 1, 0), (1, 0, 1)], "linearity 1 1")
    assert prepare(parse(write(content)), np.float32).status == Status.UNBOUNDED


@given(st.integers(0, 999), st.sampled_from([0, 10**7]))
def test_flat_points_are_measured_in_their_hull(write, seed, offset):
    rng = np.random.default_rng(seed)
    plane, edges = rng.integers(-9, 9, (8, 2)), rng.integers(-9, 9, (2, 4)) * [1, 1, 1, 0]
    corners = plane @ edges + offset
    table = parse(write(points_file([(1, *corner) for corner in corners])))
    assert prepare(table, np.float32).status == Status.FLAT
    points, matrix, shift = prepare(table, np.float32, implied=True)
    np.testing.assert_allclose(points @ matrix.T + shift, corners, rtol=0, atol=1e-6)
    area = scipy.spatial.ConvexHull(points).volume * np.linalg.norm(matrix, axis=0).prod()
    truth = scipy.spatial.ConvexHull(plane).volume * np.linalg.det(edges @ edges.T) ** 0.5
    assert area == pytest.approx(truth)


def test_the_area_of_a_triangle_in_space(write):
    path = write(points_file([(1, 1, 0, 0), (1, 0, 1, 0), (1, 0, 0, 1)]))
    body = nsmc.read_polytope(path, implied_equalities=True)
    assert body.dim == 2
    assert_log(nsmc.volume(KEY, body, rtol=0.01), math.log(3**0.5 / 2), 0.01)


def test_numbers_that_float64_merges_force_no_equality(write):
    path = write(f"begin 4 3 integer -{10**20} 1 0 {10**20 + 1} -1 0 0 0 1 1 0 -1 end")
    assert nsmc.read_polytope(path, implied_equalities=True).defect == Status.PRECISION
