from pathlib import Path

import torch

from torchpiv import read_fluid


def test_a_fluid_file_of_format_1_opens_whole():
    field = read_fluid(Path(__file__).parents[1] / "data/format1/fluid/fluid_0000.nc")
    nodes = field.volume.nodes((2, 3, 4)).float()
    assert field.volume.unit == "mm" and field.volume.max.tolist() == [1, 2, 3]
    found = field.velocity, field.acceleration, field.pressure, field.support
    torch.testing.assert_close(found, (nodes, 2 * nodes, nodes[..., 2] - 1.5, nodes[..., 0] < 0.5))
