import json

import torch

from torchpiv import Particles, use_backend
from torchpiv.cameras import Rig
from torchpiv.synthetic import score_particles

F64 = torch.float64


def tensor(values):
    return torch.tensor(values, dtype=F64)


def cloud(count, size=1.0):
    return torch.rand(count, 3, dtype=F64) * size


def rig_of(scene, cameras=None):
    return Rig(cameras or scene.cameras, scene.volume, [image.shape for image in scene.images[0]])


def twins(function, backend="torch"):
    """The results of `function` on the fused kernels and on the definition."""
    with use_backend("auto"):
        fused = function()
    with use_backend(backend):
        return fused, function()


def assert_found(found, true, wrong=0.01, error=0.05):
    score = score_particles(Particles(found.positions.cpu()), true)
    assert score.undetected <= wrong and score.ghosts <= wrong and score.position_error <= error, score


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def replace_in(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))
