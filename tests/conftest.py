import os
import sys

import pytest
from hypothesis import HealthCheck, settings
from support import REAL, train

from somnotorch.simulation.cohort import simulate

settings.register_profile(
    "quick",
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_runtest_setup(item):
    if item.get_closest_marker("realdata") and not REAL.is_dir():
        pytest.skip("no real recordings: set SOMNOTORCH_REAL_DATA to their folder")


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["MPLBACKEND"] = "agg"
    os.environ["SOMNOTORCH_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")


def _cohort(factory, layout):
    folder = factory.mktemp(layout)
    simulate(folder, nights=5, hours=0.25, seed=1, layout=layout)
    return folder


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """Five nights of 15 minutes, in the Challenge's files."""
    return _cohort(tmp_path_factory, "challenge")


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    """The same nights as EDF and NSRR XML."""
    return _cohort(tmp_path_factory, "edf")


@pytest.fixture(scope="session")
def slpdb(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slpdb")
    simulate(folder, nights=4, hours=1.5, seed=2, layout="slpdb")
    return folder


@pytest.fixture(scope="session")
def night(cohort):
    return cohort / "training" / "sim01-0001" / "sim01-0001.hea"


@pytest.fixture(scope="session")
def mlp_run(cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mlp")
    train("arousal_dwt_mlp", cohort, folder, "trainer.max_epochs=8", "model.optimizer.lr=0.002")
    return folder


@pytest.fixture(scope="session")
def net_run(cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("net")
    small = ["windows.length=300", "model.network.width=32", "model.network.channel_width=16"]
    train(
        "night_net",
        cohort,
        folder,
        "trainer.max_epochs=8",
        "trainer.check_val_every_n_epoch=4",
        "loader.batch_seconds=0",
        *small,
    )
    return folder
