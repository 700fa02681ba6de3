from pathlib import Path

import pytest
import torch

from torchpiv.cli import main
from torchpiv.synthetic import make_scene

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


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
