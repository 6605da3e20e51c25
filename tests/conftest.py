import gc
import importlib.metadata
import os
import shutil
from pathlib import Path

import hypothesis
import jax
import pytest

import mfjax
from benchmarks.generated_nuscenes import write_nuscenes
from mfjax.cli import main
from tests.helpers import TINY, write_agentformer

# The tests' models are tiny, so compiling is most of their time. This makes it five times as quick.
_QUICK_COMPILING = "--xla_backend_optimization_level=0"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _QUICK_COMPILING += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK_COMPILING)

gc.set_threshold(2000, 100)  # Full collections visit all that was ever traced.

hypothesis.settings.register_profile(
    "quick", max_examples=30, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """One compilation cache for all the test processes, apart from the user's own."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["XDG_CACHE_HOME"] = str(shared / "cache")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = str(shared / "cache/mfjax/jax")
    jax.config.update("jax_compilation_cache_dir", folder)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and returns its status, output and error text."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    return mfjax.prepare(
        "simulated", out=tmp_path_factory.mktemp("sim") / "d", scenes=12, workers=1
    )


@pytest.fixture(scope="session")
def tiny_run(simulated, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return mfjax.train("stse", data=simulated.path, out=out, overrides=TINY)


@pytest.fixture(scope="session")
def maml_run(simulated, tiny_run, tmp_path_factory):
    overrides = ["size=small", "variant=agent", f"train.init_from={tiny_run}", "meta.steps=2"]
    overrides += ["meta.support_size=3", "train.steps=4", "train.batch_size=4"]
    out = tmp_path_factory.mktemp("maml")
    return mfjax.train("maml", data=simulated.path, out=out, overrides=overrides)


@pytest.fixture(scope="session")
def laneless(tmp_path_factory):
    folder = tmp_path_factory.mktemp("laneless")
    source = write_agentformer(folder / "source")
    return mfjax.prepare("agentformer", source, out=folder / "d", workers=1).path


@pytest.fixture
def generated_root(tmp_path):
    return write_nuscenes(tmp_path / "native", "v1.0-mini", ["scene-0061", "scene-0103"], agents=4)


def _real(name):
    root = os.environ.get("MFJAX_TEST_DATA")
    if root and (Path(root) / name).is_dir():
        return Path(root) / name
    reason = f"MFJAX_TEST_DATA must name a folder that holds {name}"
    return (pytest.fail if os.environ.get("MFJAX_REQUIRE_TEST_DATA") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def real():
    """Returns the folder of the real data set that it is given the name of."""
    return _real


@pytest.fixture(scope="session")
def mini_root():
    return _real("nuscenes-mini")


@pytest.fixture(scope="session")
def challenge_root():
    return _real("nuscenes-challenge")


@pytest.fixture(scope="session")
def argoverse1_root():
    return _real("argoverse1")


@pytest.fixture(scope="session")
def argoverse2_root():
    return _real("argoverse2")


@pytest.fixture(scope="session")
def commonroad_root():
    return _real("commonroad")


@pytest.fixture(scope="session")
def shifts_root():
    return _real("shifts")


@pytest.fixture(scope="session")
def lyft_root():
    return _real("lyft")


@pytest.fixture(scope="session")
def mini(mini_root, tmp_path_factory):
    return mfjax.prepare("nuscenes", mini_root, out=tmp_path_factory.mktemp("mini") / "d")


@pytest.fixture(scope="session")
def challenge(challenge_root, tmp_path_factory):
    return mfjax.prepare("agentformer", challenge_root, out=tmp_path_factory.mktemp("ch") / "d")


@pytest.fixture(scope="session")
def samples(mini, laneless, tmp_path_factory):
    """A little prepared data of every format that is read from files."""
    folder = tmp_path_factory.mktemp("samples")
    sources = {name: _real(name) for name in ("argoverse1", "argoverse2", "shifts", "lyft")}
    sources["commonroad"] = _real("commonroad") / "formats"
    (few := folder / "few/train/data").mkdir(parents=True)
    for file in sorted(sources["argoverse1"].glob("train/data/*.csv"))[:8]:
        shutil.copy(file, few)
    (folder / "few/map_files").symlink_to(sources["argoverse1"] / "map_files")
    sources["argoverse1"] = folder / "few"
    prepared = {
        name: mfjax.prepare(name, source, out=folder / name, workers=1)
        for name, source in sources.items()
    }
    return {"nuscenes": mini, "agentformer": mfjax.Store(laneless), **prepared}
