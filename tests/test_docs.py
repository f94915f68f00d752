"""The manual: its code runs, its links resolve, and it names everything public."""

import doctest
import importlib.metadata
import inspect
import json
import operator
import re
import shlex
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import nsmc_jax as nsmc
from nsmc_jax import paper, plot
from nsmc_jax._io.command import main
from nsmc_jax._methods.select import TABLE

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def pages_with(language):
    found = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.name)


@pytest.mark.docs
@pages_with("python")
def test_python_blocks_run_in_order(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    # As a reader would run them; optax does not pass strict promotion.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        for block in blocks(page, "python"):
            exec(compile(block, page.name, "exec"), names)
    assert names["nsmc"] is nsmc


@pytest.mark.docs
@pages_with("sh")
def test_nsmc_commands_succeed(page, monkeypatch, capsys):
    """The README's lines that install are run by .ci/run."""
    monkeypatch.chdir(ROOT)
    commands = re.findall(r"nsmc (volume .*)", "".join(blocks(page, "sh")))
    assert commands
    for command in commands:
        assert main([*shlex.split(command), "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["status"] == "ok"


@pages_with("text")
def test_file_examples_are_read(page, tmp_path):
    for block in blocks(page, "text"):
        (tmp_path / "example.ine").write_text(block, "utf-8")
        assert nsmc.read_polytope(tmp_path / "example.ine").defect == nsmc.Status.OK


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_every_status_is_documented():
    statuses = (ROOT / "docs" / "statuses.md").read_text("utf-8")
    assert [status for status in nsmc.Status if f"`{status.name}`" not in statuses] == []


def test_the_table_of_choices_names_the_method_of_each_row():
    page = (ROOT / "docs" / "methods.md").read_text("utf-8")
    methods = re.findall(r"^\| \d+ \|.*\| \[(.*?)\][^|]*\|$", page, re.M)
    assert methods == [row.method.name for row in TABLE]


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (nsmc, plot, paper)
    for name in module.__all__
    if name != "plot"
} | {"nsmc_jax.Polytope.from_constraints": nsmc.Polytope.from_constraints}
each_public_name = pytest.mark.parametrize("name", PUBLIC)
# These are made by the library, or have no arguments of their own.
NOT_CALLED = nsmc.Estimate, nsmc.Status, nsmc.EstimateWarning, nsmc.PolytopeFileWarning


def plain_signature(thing):
    parameters = [x for x in inspect.signature(thing).parameters.values() if x.name != "self"]
    return str(inspect.Signature([x.replace(annotation=x.empty) for x in parameters]))


def test_the_api_page_lists_every_public_name_with_its_signature():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    listed = dict(re.findall(r"^\| `([\w.]+)(.*?)` \| \S", page, re.M))
    methods = {"Estimate.interval", "Estimate.log_interval"}
    assert set(listed) == {name.removeprefix("nsmc_jax.") for name in PUBLIC} | methods
    for name, signature in listed.items():
        thing = operator.attrgetter(name)(nsmc)
        assert signature == ("" if thing in NOT_CALLED else plain_signature(thing)), name


@each_public_name
def test_a_docstring_explains_every_argument_and_has_an_example(name):
    thing, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert "Example:\n    >>> " in text
    is_class = inspect.isclass(thing)
    assert is_class or "Returns:" in text
    if thing not in NOT_CALLED:
        for argument in inspect.signature(thing).parameters:
            assert re.search(rf"^    \**{argument}: ", text, re.M), argument


@pytest.mark.docs
@each_public_name
def test_the_example_in_a_docstring_runs(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {"jax": jax, "jnp": jnp, "nsmc": nsmc, "key": jax.random.key(0)}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, "", 0)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


def test_the_version_is_that_of_the_installed_package():
    assert nsmc.__version__ == importlib.metadata.version("nsmc_jax")
