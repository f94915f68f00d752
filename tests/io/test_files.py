"""Reading cdd and lrs files."""

import gzip
import itertools
import math
import runpy
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.spatial
from checks import KEY, assert_log, skew
from hypothesis import given, settings
from hypothesis import strategies as st

import nsmc_jax as nsmc
from nsmc_jax._io import PolytopeFileError, PolytopeFileWarning, bodies, cdd, read_polytope, text
from nsmc_jax._io.bodies import prepare
from nsmc_jax._status import Status

EXAMPLES = Path(__file__).parents[2] / "examples"
TRIANGLE = """\
* Triangle à côtés inégaux
H-representation
begin
3 3 rational
0 1 0
0 0 1
3/2 -1 -0.5
end
"""


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def write(content, name="body.ine"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return write


def load(path, dtype=np.float32):
    return prepare(cdd.parse(str(path)), dtype)


def table(rows, kind="H", after=""):
    body = "\n".join(" ".join(map(str, row)) for row in rows)
    return f"{kind}-representation\nbegin\n{len(rows)} {len(rows[0])} real\n{body}\nend\n{after}"


def vertices(points):
    return table([[1, *point] for point in points], "V")


def assert_triangle(reduced):
    assert reduced.status == Status.OK
    np.testing.assert_array_equal(reduced.A, [[-1, 0], [0, -1], [1, 0.5]])
    np.testing.assert_array_equal(reduced.b, [0, 0, 1.5])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\n\n \n", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
)
def test_encodings_and_line_ends(write, encoding, newline):
    assert_triangle(load(write(TRIANGLE.replace("\n", newline).encode(encoding))))


@pytest.mark.parametrize(
    "content",
    [
        TRIANGLE.upper(),
        TRIANGLE.replace(" ", "\t"),
        TRIANGLE.replace(" ", "\u00a0"),
        TRIANGLE.replace("-", "\u2212"),
        TRIANGLE.rstrip() + "\x1a",
        "\ufeff\ufeff" + TRIANGLE[TRIANGLE.index("begin") :],
        "begin with a title\nlinearity is absent\n*linearity 1 1\n" + TRIANGLE,
        TRIANGLE.replace("3 3", "***** 3"),
        TRIANGLE.replace("begin\n", "begin\n* 3 rows follow\n"),
        TRIANGLE.replace("0 0 1\n", "* the second row\n0 0 1 # y >= 0\n"),
        TRIANGLE.replace("3/2 -1 -0.5", "+15E-1\n-1.\n-.5"),
        TRIANGLE + "maximize\n0 1 1\nVolume: 2.25\n",
        "begin 3 3 real 0 1 0 0 0 1 1.5 -1 -1/2 end",
    ],
)
def test_layouts(write, content):
    assert_triangle(load(write(content)))


@pytest.mark.parametrize("count", [0, 2, 4])
def test_a_wrong_row_count_warns(write, count):
    with pytest.warns(PolytopeFileWarning, match=f"line 4: the header says {count} rows, but 3"):
        assert_triangle(load(write(TRIANGLE.replace("3 3", f"{count} 3"))))


def test_an_ext_file_without_its_representation_warns(write):
    with pytest.warns(PolytopeFileWarning, match="read as inequalities"):
        assert_triangle(load(write(TRIANGLE.replace("H-representation", ""), "body.ext")))


@pytest.mark.parametrize(
    ("old", "new", "line", "reason"),
    [
        ("begin\n", "", 7, "no 'begin'"),
        ("end\n", "", 7, "no 'end'"),
        ("3 3 rational", "3 3", 5, "ROWS COLUMNS"),
        ("3 3 rational", "-3 3 real", 4, "ROWS COLUMNS"),
        ("3 3", "3 2", 4, "every line has 3"),
        ("3 3", "3 9", 4, "every line has 3"),
        ("3 3", "3 1", 4, "dimension"),
        ("3 3", "3 2002", 4, "dimension"),
        ("3 3", "999999999999 3", 4, "entries"),
        ("0 1 0\n0 0 1", "0 1\n0 0 0 1", 5, "has 2 numbers"),
        ("-1 -0.5", "-1", 7, "has 2 numbers"),
        ("3/2", "1,5", 7, "decimal point"),
        ("3/2", "3/0", 7, "divides by zero"),
        ("3/2", "3*2", 7, "not a number"),
        ("3/2", "nan", 7, "not a number"),
        ("3/2", "1_0", 7, "not a number"),
        ("3/2", "1e999999999", 7, "exponent"),
        pytest.param("3/2", "9" * 10**6, 7, "4000 digits", id="long number"),
        ("-0.5", "inf", 7, "infinite"),
        ("begin", "linearity 1 4\nbegin", 3, "row 4"),
        ("begin", "linearity 1 0\nbegin", 3, "row 0"),
        ("begin", "linearity 2 1\nbegin", 3, "count"),
        ("begin", "V-representation\nbegin", 3, "both"),
        ("H-representation\nbegin\n3 3 rational\n0", "hull\nbegin\n3 3 real\n-1", 5, "a point"),
        ("begin", "hull\nbegin", 3, "both"),
        ("end", "end\nhull", 9, "both"),
        ("begin", "linearity 1 1 2\nbegin", 3, "count"),
        ("begin", "linearity 2\n1\nbegin", 3, "count"),
        ("begin", "linearity 1 1.5\nbegin", 3, "count"),
        ("end", "end\nproject 1 1", 9, "'project' is not supported"),
        ("end", "end volume eliminate\n1 2", 8, "'eliminate' is not supported"),
        ("end", "end\nextract", 9, "'extract' is not supported"),
        ("end", "end\nVoronoi volume", 9, "'voronoi' is not supported"),
        ("end", "end\nbegin", 9, "second"),
    ],
)
def test_malformed_files_name_their_line(write, old, new, line, reason):
    with pytest.raises(PolytopeFileError, match=rf"body\.ine, line {line}: .*{reason}") as caught:
        load(write(TRIANGLE.replace(old, new)))
    assert len(caught.value.reason) < 200


def test_every_truncation_is_refused(write):
    for length in range(len(TRIANGLE.rstrip())):
        with pytest.raises(PolytopeFileError, match="line"):
            load(write(TRIANGLE[:length]))


def test_binary_empty_and_oversized_files_are_refused(write, monkeypatch):
    with pytest.raises(PolytopeFileError, match="compressed"):
        load(write(gzip.compress(TRIANGLE.encode(), mtime=0)))
    with pytest.raises(PolytopeFileError, match="line 7: a NUL"):
        load(write(TRIANGLE.replace("3/2", "3\0/2")))
    with pytest.raises(PolytopeFileError, match="the file is empty"):
        load(write(""))
    with pytest.raises(PolytopeFileError, match="1,000,000 lines"):
        load(write(TRIANGLE + "\n" * 10**6))
    monkeypatch.setattr(cdd, "MAX_ENTRIES", 8)
    with pytest.raises(PolytopeFileError, match="line 7.*8 entries"):
        load(write(TRIANGLE.replace("3 3", "***** 3")))
    monkeypatch.setattr(text, "MAX_BYTES", 50)
    with pytest.raises(PolytopeFileError, match="MiB"):
        load(write(TRIANGLE))


@settings(max_examples=200)
@given(st.integers(0, len(TRIANGLE)), st.text("0123456789-/.e* \nx", max_size=4), st.integers(0, 3))
@pytest.mark.filterwarnings("ignore::nsmc_jax._files.PolytopeFileWarning")
def test_damage_is_refused_or_read_as_finite_numbers(write, place, inserted, deleted):
    try:
        reduced = load(write(TRIANGLE[:place] + inserted + TRIANGLE[place + deleted :]))
    except PolytopeFileError as error:
        assert error.line
    else:
        assert np.isfinite(reduced.A).all() and np.isfinite(reduced.b).all()


@given(st.integers(-(10**30), 10**30), st.integers(1, 10**30), st.integers(-900, 900))
def test_rationals_are_rounded_once(top, bottom, power):
    exact = Fraction(top, bottom) * Fraction(10) ** power
    mantissa, exponent = text.split_number(f"{exact.numerator}/{exact.denominator}")
    assert abs(Fraction(mantissa) * Fraction(2) ** exponent - exact) <= abs(exact) / 2**53


def test_rows_beyond_the_range_of_a_float(write):
    big = 10**500
    reduced = load(write(table([[0, big, 0], [0, 0, f"1/{big}"], [3 * big, -2 * big, -big]])))
    assert reduced.status == Status.OK
    np.testing.assert_allclose(reduced.A[2] / reduced.b[2], [2 / 3, 1 / 3])


def test_options_and_infinite_offsets(write):
    rows = [["inf", 1, 1, 1], [1, -1, -1, -1]]
    assert load(write(table(rows))).status == Status.UNBOUNDED
    assert load(write("nonnegative\n" + table(rows))).A.shape == (5, 3)
    for content in ("linearity 1 2\n" + table(rows), table(rows, after="LINEARITY 1 2")):
        reduced = load(write("nonnegative\n" + content))
        assert reduced.status == Status.OK and reduced.matrix.shape == (3, 2)


@pytest.mark.parametrize(
    ("content", "status"),
    [
        (table([[-(10**20), 1], [10**20, -1]]), Status.FLAT),
        (table([[-(10**20), 1], [10**20 + 1, -1]]), Status.PRECISION),
        (table([[0, 1], ["1e900", -1]]), Status.PRECISION),
        (table([[1, 0, 0], [0, 1, 0]], "V"), Status.UNBOUNDED),
        (table([[1, 0, 0], [0, 1, 0]], "V", "linearity 1 2"), Status.UNBOUNDED),
        ("V-representation\nbegin\n0 3 real\nend", Status.EMPTY),
        (vertices([[0, 0], [1, 1]]), Status.FLAT),
        (vertices([[0, 0], ["1/3", "1/7"], [7, 3]]), Status.FLAT),
        (vertices([[0, 0], [1, 1], [10**40, 10**40 + 1]]), Status.PRECISION),
        (vertices([[0, 0], ["1e600", 0], [1, 1]]), Status.PRECISION),
        (vertices([[0, 0], ["1e60", 0], [0, 1]]), Status.PRECISION),
        (vertices([[0, 0], ["1e-600", 0], [0, 1]]), Status.PRECISION),
    ],
)
def test_defects(write, content, status):
    assert load(write(content)).status == status


@given(st.integers(0, 999), st.sampled_from([1, 1e6]), st.sampled_from([0, 1e8]))
def test_points_survive_the_cast(write, seed, condition, offset):
    matrix = skew(3, condition, seed)
    corners = np.array(list(itertools.product([0, 1], repeat=3))) @ matrix + offset
    points, scale, shift = load(write(vertices(corners)))
    assert (scale is None) == (condition == 1 and offset == 0)
    volume = scipy.spatial.ConvexHull(points.astype(np.float32)).volume
    if scale is not None:
        np.testing.assert_allclose(points @ scale.T + shift, corners, rtol=1e-12, atol=1e-6)
        volume *= np.linalg.norm(scale.astype(np.float32), axis=0).prod()
    assert volume == pytest.approx(abs(np.linalg.det(matrix)), rel=1e-4)


@pytest.mark.parametrize("offset", [0, 10**8])
def test_volume_of_vertices(write, offset):
    corners = itertools.product([offset, offset + 2], repeat=3)
    body = read_polytope(write(vertices(list(corners)), "cube.ext"))
    assert isinstance(body, nsmc.Affine if offset else nsmc.ConvexHull)
    assert_log(nsmc.volume(KEY, body, rtol=0.01), math.log(8), 0.01)


def moment_curve(ts, n):
    return [[t**k for k in range(1, n + 1)] for t in ts]


def cyclic_volume(ts, n):
    """Exactly, for even n: the cones from the first point over the facets of Gale's condition."""
    total = 0
    for starts in itertools.combinations(range(1, len(ts) - n // 2), n // 2):
        corners = [ts[0], *(ts[i + k + j] for k, i in enumerate(starts) for j in (0, 1))]
        total += math.prod(b - a for a, b in itertools.combinations(corners, 2))  # Vandermonde
    return Fraction(total, math.factorial(n))


@given(st.integers(-(10**4), 10**4), st.integers(1, 1000), st.sampled_from([2, 4, 6]))
def test_points_beyond_float64_keep_their_volume(write, first, divisor, n):
    ts = [Fraction(first + i, divisor) for i in range(n + 4)]
    points, scale, _ = load(write(vertices(moment_curve(ts, n))), np.float64)
    factor = 1 if scale is None else np.linalg.norm(scale, axis=0).prod()
    volume = scipy.spatial.ConvexHull(points).volume * factor
    assert volume / float(cyclic_volume(ts, n)) == pytest.approx(1, rel=1e-6)


def test_a_sliver_in_a_subspace_and_the_limit_on_exact_work(write, monkeypatch):
    far = 10**20
    path = write(vertices([[0, 0, 0], [1, 1, 1], [far, far + 1, far]]))
    points, scale, _ = prepare(cdd.parse(str(path)), np.float32, implied=True)
    area = scipy.spatial.ConvexHull(points).volume * np.linalg.norm(scale, axis=0).prod()
    assert area == pytest.approx(0.5**0.5, rel=1e-6)
    monkeypatch.setattr(bodies, "_MOST_WORK", 100)
    assert prepare(cdd.parse(str(path)), np.float32, implied=True).status == Status.PRECISION


@pytest.mark.slow
@pytest.mark.parametrize(("first", "count", "n"), [(-13, 28, 14), (60, 28, 14)])
def test_volume_of_the_moment_curve(write, first, count, n):
    ts = range(first, first + count)
    body = read_polytope(write(vertices(moment_curve(ts, n)), "cyclic.ext"))
    found = nsmc.volume(KEY, body, rtol=0.01)
    assert_log(found, math.log(cyclic_volume(ts, n)), 0.01)
    assert found.num_samples < 300_000


def test_the_birkhoff_example(write):
    birkhoff = runpy.run_path(str(EXAMPLES / "birkhoff.py"))["birkhoff"]
    assert (EXAMPLES / "birkhoff5.ine").read_text() == birkhoff(5) + "\n"
    reduced = load(write(birkhoff(3)))
    halfspaces = np.column_stack([reduced.A, -reduced.b])
    corners = scipy.spatial.HalfspaceIntersection(halfspaces, np.full(4, 1 / 3)).intersections
    assert scipy.spatial.ConvexHull(corners).volume == pytest.approx(1 / 8)
