import functools
import gc
import hashlib
import pickle
from pathlib import Path

import pytest
import torch

from torchpiv import Volume
from torchpiv.cameras.common_view import common_view
from torchpiv.cli import main
from torchpiv.core.backend import fused
from torchpiv.flow.field.likelihood import PriorSearch
from torchpiv.synthetic import make_scene

SHARED = Path(__file__).resolve().parents[2] / "shared"
PRIORS = {}


def pytest_collection_modifyitems(config, items):
    """Processes that share the tests end together if the files that are slow throughout come first."""
    if hasattr(config, "workerinput"):
        items.sort(key=lambda item: not item.getparent(pytest.Module).get_closest_marker("slow"))


def pytest_collection_finish():
    gc.freeze()  # or each full collection goes through all that has been imported


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def threads():
    """A library that starts numba's pool, as pyMRAW does, raises torch's count. Two test processes then fight."""
    count = torch.get_num_threads()
    yield
    if torch.get_num_threads() != count:
        torch.set_num_threads(count)


@pytest.fixture(scope="session", autouse=True)
def common_views():
    """What a rig sees in common takes seconds to find, and many tests open the same rig. Each is surveyed once."""
    known, probes = {}, torch.logspace(-2, 2, 24, dtype=torch.float64).view(3, 8).T * torch.tensor([1, -1, 1])

    def once(cameras, shapes, unit=""):
        rig = tuple((type(camera), camera(probes).detach().numpy().tobytes()) for camera in cameras)
        key = rig, tuple(map(tuple, shapes))
        if key not in known:
            known[key] = common_view(cameras, shapes)
        return Volume(known[key].min.clone(), known[key].max.clone(), unit)

    with pytest.MonkeyPatch.context() as patch:
        for module in ("torchpiv.io.experiment", "torchpiv.io.projects.drafting"):
            patch.setattr(f"{module}.common_view", once)
        yield


@pytest.fixture(scope="module")
def known_priors():
    """For tests that repeat a run, a third of which is the search for priors: none is made twice on the same bytes."""
    search = PriorSearch.__call__

    @functools.wraps(search)
    def once(self, positions, displacements, samples, steps):
        if not fused(positions):
            return search(self, positions, displacements, samples, steps)
        given = vars(self), positions.detach().numpy(), displacements.detach().numpy(), samples, steps
        key = hashlib.sha256(pickle.dumps(given)).digest()
        if key not in PRIORS:
            PRIORS[key] = pickle.dumps((search(self, positions, displacements, samples, steps), vars(self)))
        prior, state = pickle.loads(PRIORS[key])
        vars(self).update(state)
        return prior

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PriorSearch, "__call__", once)
        yield


@pytest.fixture(scope="session")
def real():
    if not (SHARED / "real").is_dir():
        pytest.skip("other people's recordings (../shared/real) are not part of the project")
    return SHARED / "real"


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")
    return request.param


@pytest.fixture(scope="session")
def scene():
    return make_scene((128, 96, 80), 0.04, seed=1)


@pytest.fixture
def recording(scene, tmp_path):
    """The path of an experiment.toml that a test may change, with its images."""
    return scene.save(tmp_path / "recording")


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and returns its status and standard error."""

    def run(*args):
        capsys.readouterr()
        status = main([str(arg) for arg in args])
        return status, capsys.readouterr().err

    return run
