import math
import sys
import types

import pytest
import torch
from helpers import F64, cloud, twins

from torchpiv import use_backend
from torchpiv.neighbors import cell_list, keops, nearest, radius_pairs, radius_sum
from torchpiv.neighbors.cells import Cells
from torchpiv.neighbors.claims import claim

pytestmark = pytest.mark.xdist_group("keops")  # two processes must not compile into one cache


@pytest.fixture(params=["auto", pytest.param("keops", marks=pytest.mark.slow), "torch"])
def backend(request):
    if request.param == "keops" and not keops.available():
        pytest.skip("KeOps cannot compile here")
    with use_backend(request.param):
        yield


@pytest.mark.parametrize(("count", "radius"), [(400, math.inf), (400, 0.1), (3, math.inf), (0, 1.0)])
def test_nearest_equals_brute_force(backend, device, count, radius):
    queries, points = (cloud(150, 1.4) - 0.2).to(device), (cloud(count) ** 2).to(device)
    index, distances = nearest(queries, points, 4, radius)
    table = torch.nn.functional.pad((queries[:, None] - points).norm(dim=2), (0, 4), value=math.inf)
    expected = table.masked_fill(table >= radius, math.inf).topk(4, largest=False)
    torch.testing.assert_close(distances, expected.values)
    assert torch.equal(index, expected.indices.masked_fill(expected.values.isinf(), -1))


def test_radius_pairs_equal_brute_force(backend):
    queries, points = cloud(200), cloud(300)
    found = sorted(torch.stack(radius_pairs(queries, points, 0.13), 1).tolist())
    assert found == (torch.cdist(queries, points) < 0.13).nonzero().tolist()


def test_radius_sum_equals_brute_force_in_value_and_gradient(backend, device):
    inputs = [t.to(device).requires_grad_() for t in (cloud(300), cloud(500), torch.rand(500, 1, dtype=F64))]
    squares = (inputs[0][:, None] - inputs[1]).square().sum(2) / 0.15**2
    expected = (torch.exp(-2 * squares) * (squares < 1)) @ inputs[2]
    found, cotangent = radius_sum(*inputs, 0.15, decay=2), torch.randn_like(expected)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(y, inputs, cotangent) for y in (found, expected)))


def test_without_keops_it_is_said_once_and_torch_takes_over(monkeypatch):
    monkeypatch.setitem(sys.modules, "pykeops", None)
    keops._lazy_tensor.cache_clear()
    points = cloud(20)
    try:
        with use_backend("keops"), pytest.warns(RuntimeWarning, match="KeOps cannot run on cpu") as caught:
            results = [nearest(points, points, 1)[0][:, 0] for _ in range(2)]
    finally:
        keops._lazy_tensor.cache_clear()
    assert len(caught) == 1 and torch.equal(results[1], torch.arange(20))


def test_keops_is_never_handed_a_device_that_it_has_no_toolkit_for(monkeypatch):
    calls, fake = [], types.ModuleType("pykeops")
    fake.set_verbose, fake.config = calls.append, types.SimpleNamespace(gpu_available=False)
    modules = {"": fake, ".config": fake.config, ".torch": types.SimpleNamespace(LazyTensor=pytest.fail)}
    for name, module in modules.items():
        monkeypatch.setitem(sys.modules, f"pykeops{name}", module)
    keops._lazy_tensor.cache_clear()
    try:
        with pytest.warns(RuntimeWarning, match="no toolkit for cuda"):
            assert not keops.available("cuda:0") and calls
    finally:
        keops._lazy_tensor.cache_clear()


def test_the_torch_path_looks_at_as_many_points_for_each_query_in_any_cloud():
    def looked_at(count):
        points = cloud(count, count ** (1 / 3))
        cells = Cells.covering(1.5, points)
        return float(cell_list._runs(cells, cells.sort(points)[1], points)[1].sum()) / count

    assert looked_at(1000) < looked_at(64000) < 27 * 1.5**3


@pytest.mark.parametrize("candidates", [7, 300])
def test_the_cell_list_in_small_parts(monkeypatch, candidates):
    monkeypatch.setattr(cell_list, "_CANDIDATES", candidates)
    monkeypatch.setattr(cell_list, "_QUERIES", 23)
    queries, points = cloud(60, 3) - 1, cloud(90) ** 3
    torch.testing.assert_close(*twins(lambda: nearest(queries, points, 5)))


@pytest.mark.parametrize("uses", [1, 3])
def test_claim_is_greedy(uses):
    wanted, costs = torch.randint(-2, 40, (200, 3)), torch.randn(200).round(decimals=1)
    expected = torch.zeros(200, dtype=torch.bool)
    for _ in range(uses):
        taken = set()
        for n in costs.argsort(stable=True).tolist():
            items = {(k, item) for k, item in enumerate(wanted[n].tolist()) if item >= 0}
            if not expected[n] and not items & taken:
                taken |= items
                expected[n] = True
    assert all(torch.equal(chosen, expected) for chosen in twins(lambda: claim(wanted, costs, uses)))
