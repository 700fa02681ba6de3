import pytest
from flows import CUBE, beltrami, channel, traced

from torchpiv.fluid import assimilate_tracks
from torchpiv.walls import Plane, Walls

pytestmark = pytest.mark.slow


def test_a_decaying_beltrami_flow_gives_its_pressure():
    (velocity, pressure), events = beltrami(0.01), []
    found = assimilate_tracks(traced(velocity, 600, 5, 0.01), 0.01, 0.01, CUBE, callback=events.append)
    field = found.field(2)
    nodes = CUBE.nodes(field.pressure.shape)
    true, along = pressure(nodes, 0.02), velocity(nodes, 0.02)
    rate = (velocity(nodes + 1e-5 * along, 0.02 + 1e-5) - velocity(nodes - 1e-5 * along, 0.02 - 1e-5)) / 2e-5
    print("pressure", error := float((field.pressure - true).std() / true.std()))
    assert error < 0.02
    assert (field.velocity - along).norm(dim=-1).mean() < 0.01 * along.norm(dim=-1).mean()
    assert (field.acceleration - rate).norm(dim=-1).mean() < 0.05 * rate.norm(dim=-1).mean()
    assert (
        field.support.double().mean() > 0.97
        and abs(field.pressure[field.support].mean()) < 1e-4
        and found.loads(2) == []
    )
    assert found.figures["held_out_velocity"] < found.figures["snapshot_velocity"]
    assert {"poisson", "transport", "velocity", "held-out velocity"} <= {name for e in events for name in e.scalars}


def test_a_channel_gives_its_wall_shear_and_pressure_drop():
    tracks = traced(channel, 600, 4, 0.02, keep=lambda x: (x[:, 2] > 0) & (x[:, 2] < 1))
    walls = Walls([Plane([0, 0, 0], [0, 0, 1]), Plane([0, 0, 1], [0, 0, 1])])
    found = assimilate_tracks(tracks, 0.02, 0.01, CUBE, walls=walls)
    pressure = found.field(2).pressure
    print("shear", shear := [float(loads.areas @ loads.shear[:, 0]) / 0.04 for loads in found.loads(2)])
    assert shear == pytest.approx([1, 1], rel=0.05)
    assert float((pressure[0] - pressure[-1]).mean()) == pytest.approx(0.08, rel=0.05)
