"""How often the torch path, which every GPU runs, makes the host wait. On the CPU the same calls are counted."""

import pytest
import torch
from helpers import rig_of
from torch.overrides import TorchFunctionMode

from torchpiv import Settings, estimate_flow, measure, use_backend
from torchpiv.core.events import ignore
from torchpiv.flow import DenseSettings, DescriptorSettings
from torchpiv.imaging import prepare
from torchpiv.optim import ConjugateGradient
from torchpiv.reconstruction import AdaptiveSettings, IPRSettings
from torchpiv.synthetic import make_scene

pytestmark = pytest.mark.filterwarnings("ignore::torchpiv.errors.QualityWarning")
WAITING = "item tolist numpy cpu __bool__ __float__ __int__ __index__ nonzero unique bincount masked_select new_tensor"


class Waits(TorchFunctionMode):
    """Counts reads by the host, results whose size depends on values, and transfers of lists."""

    count = calls = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        index = args[1] if name in ("__getitem__", "__setitem__") else ()
        masks = [i for i in (index if isinstance(index, tuple) else [index]) if getattr(i, "dtype", 0) == torch.bool]
        self.count += name in WAITING.split() or bool(masks)
        self.calls += 1
        return function(*args, **kwargs or {})


def counted(function, *args, **kwargs):
    with use_backend("torch"), Waits() as waits:
        function(*args, **kwargs)
    return waits


@pytest.fixture(scope="module")
def small():
    return make_scene((64, 64, 48), 0.03, seed=6)


def test_the_counter_counts():
    x = torch.ones(3)
    assert counted(lambda: (float(x.sum()), x[x > 0], x.new_tensor([1]), x + x, x[:1])).count == 3


@pytest.mark.parametrize("method", [DescriptorSettings, DenseSettings])
def test_a_primal_dual_iteration_never_waits(small, method):
    def waits(**options):
        settings = method(voxel=1, levels=1, **{"warps": 1, "iterations": 1} | options)
        return counted(estimate_flow, *small.particles, 1, small.volume, settings).count

    assert waits(iterations=3) == waits()
    assert waits(warps=2) - waits() <= 40


@pytest.mark.parametrize(("method", "most"), [(IPRSettings, 1.25), (AdaptiveSettings, 0)])
def test_an_ipalm_step_seldom_waits(small, method, most):
    rig, exposure = rig_of(small), prepare(small.images[0])
    few, more = (
        counted(lambda n=n: method(rounds=1, steps=n).start(rig, exposure, None, ignore).finish()) for n in (8, 24)
    )
    assert more.calls > few.calls + 1000 and more.count - few.count <= most * 16


def test_a_conjugate_gradient_step_waits_once():
    def solve(steps):
        x, curvatures = torch.ones(40, requires_grad=True), torch.arange(1.0, 41)
        ConjugateGradient([x]).minimize(lambda: x.square() @ curvatures, steps=steps)

    assert counted(solve, 9).count - counted(solve, 4).count == 5


@pytest.mark.slow
def test_nothing_loops_over_particles():
    settings = Settings().updated({"particles": {"rounds": 4}})
    scenes = (make_scene((side, side, 48), 0.03, seed=6) for side in (64, 192))
    few, many = (counted(measure, *s.images, s.cameras, s.volume, 1, settings) for s in scenes)
    assert many.calls < 2 * few.calls and many.count < 2 * few.count  # for nine times the particles
