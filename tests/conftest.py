import os
import zlib
from pathlib import Path

import hypothesis
import jax
import pytest

SHARES = 32  # of the slow tests; one takes about two minutes of two cores

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # so that workers can share a GPU
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the full-size cases")
    parser.addoption("--share", type=int, help=f"with --slow, the one in {SHARES} with this number")
    parser.addoption("--docs", action="store_true", help="also run the manual's code blocks")


def pytest_configure(config):
    """Compiling is most of the suite's time, so only --slow spends XLA's full effort on it."""
    if not config.getoption("--slow") and "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=1 --xla_gpu_autotune_level=0"
        if jax.__version_info__ < (0, 11):
            os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"


def pytest_collection_modifyitems(config, items):
    if (share := config.getoption("--share")) is not None:
        items[:] = [
            item
            for item in items
            if not item.get_closest_marker("slow")
            or zlib.crc32(item.nodeid.encode()) % SHARES == share % SHARES
        ]
    for name in ("slow", "docs"):
        for item in items:
            if item.get_closest_marker(name) and not config.getoption(name):
                item.add_marker(pytest.mark.skip(reason=f"run with --{name}"))


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the command line's compilation cache out of the user's home."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module", autouse=True)
def release_programs():
    """Every compiled program holds memory maps, and Linux caps their number."""
    yield
    jax.clear_caches()


@pytest.fixture
def cpus():
    """Four devices, of which the first is the default one even on a host with a GPU."""
    devices = jax.devices("cpu")
    with jax.default_device(devices[0]):
        yield devices


@pytest.fixture
def polytopes():
    """The folder of public polytope files, which the repository does not hold."""
    folder = Path(__file__).parents[2] / "shared" / "polytopes"
    if not folder.is_dir():
        pytest.skip("the public polytope files in ../shared/polytopes are absent")
    return folder


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param
