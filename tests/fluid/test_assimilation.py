from dataclasses import replace

import pytest
import torch
from flows import CUBE, beltrami, traced

from torchpiv import InputError, QualityWarning, Tracks, Volume, assimilate_tracks, use_backend
from torchpiv.flow import Prior
from torchpiv.flow.field.likelihood import PriorSearch
from torchpiv.fluid import FluidSettings

QUICK = FluidSettings(grid_step=0.125, iterations=4)
VELOCITY, PRESSURE = beltrami(0.01, 2.5)
pytestmark = pytest.mark.usefixtures("known_priors")


@pytest.fixture(scope="module")
def tracks():
    torch.manual_seed(0)
    return traced(VELOCITY, 200, 4, 0.02)


def error(field, t=0.02):
    return float((field.velocity - VELOCITY(CUBE.nodes(field.pressure.shape), t))[field.support].norm(dim=1).mean())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the pressure is doubtful")
def test_equations_that_do_not_hold_leave_the_velocity_as_good_as_a_snapshots(tracks):
    """A force that the tracers do not feel, and which the sweeps and the descent take at its word."""
    force = 100 * (6 * tracks.positions.roll(1, 1)).sin()
    alone = assimilate_tracks(tracks, 0.02, 0.01, CUBE, settings=replace(QUICK, dynamics=0))
    found = assimilate_tracks(tracks, 0.02, 0.01, CUBE, force=force, settings=QUICK)
    assert alone.figures["dynamics"] == 0 and alone.figures["held_out_velocity"] == alone.figures["snapshot_velocity"]
    assert error(found.field(1)) < 1.1 * error(alone.field(1)) < 0.03


@pytest.mark.slow
def test_gravity_adds_its_weight_to_the_pressure_in_any_unit_and_wrong_tracks_do_no_harm(tracks):
    wrong = (tracks.numbers % 50 == 0)[:, None] * torch.randn_like(tracks.positions)
    vectors = tracks.positions, tracks.velocities + wrong, tracks.accelerations + 50 * wrong, tracks.std
    scaled = Tracks(tracks.numbers, tracks.frames + 7, *(1000 * x for x in vectors))
    force = torch.tensor([0, 0, -3000.0]).expand(len(tracks), 3)
    volume, settings = Volume([0, 0, 0], [1000] * 3), replace(QUICK, grid_step=125)
    found = assimilate_tracks(scaled, 0.02, 1e4, volume, force=force, settings=settings)
    field = found.field(8)
    nodes = CUBE.nodes(field.pressure.shape)
    true = PRESSURE(nodes, 0.02) - 3 * nodes[..., 2]
    assert (field.pressure / 1e6 - true).std() < 0.05 * true.std()
    assert error(replace(field, velocity=field.velocity / 1000)) < 0.05
    with pytest.raises(InputError, match=r"frame 1 is not among .* 7 to 10"):
        found.field(1)


@pytest.mark.slow
def test_it_runs_on_the_tracks_device_and_supports_only_where_they_are(tracks, device, monkeypatch):
    monkeypatch.setattr(
        PriorSearch, "__call__", lambda *_, **__: Prior(3.0, (0.001, 0.005), (1e-7,) * 3)
    )  # slow in torch
    own = tracks[(tracks.positions[:, 0] < 0.6) & (tracks.frames != 2)].to(device)
    with torch.device("meta"), use_backend("torch"):
        found = assimilate_tracks(own, 0.02, 0.01, CUBE, settings=QUICK)
        field, empty = found.field(1), found.field(2)
    assert field.pressure.device.type == device
    assert (field.velocity.cpu() - VELOCITY(CUBE.nodes(field.pressure.shape), 0.02))[:6].norm(dim=-1).mean() < 0.05
    assert field.support[:5].double().mean() > 0.9 and not field.support[-1].any() and not empty.support.any()


@pytest.mark.slow
def test_accelerations_that_are_mostly_noise_draw_a_warning(tracks):
    noisy = replace(tracks, accelerations=tracks.accelerations + 20 * torch.randn_like(tracks.positions))
    with pytest.warns(QualityWarning, match="the pressure is doubtful"):
        assimilate_tracks(noisy, 0.02, 0.01, CUBE, settings=replace(QUICK, dynamics=0))


def test_tracks_that_cannot_give_a_flow_are_refused(tracks):
    for given, viscosity, volume, cause in (
        (Tracks(tracks.numbers, tracks.frames, tracks.positions), 0.01, CUBE, "smooth_tracks first"),
        (tracks[tracks.numbers % 10 == 0], 0.01, CUBE, "too sparse"),
        (tracks, 0.01, Volume([2, 2, 2], [3, 3, 3]), "100% lie outside"),
        (tracks[tracks.frames < 2], 0.01, CUBE, "too short"),
        (tracks, 1e-12, CUBE, "Reynolds number"),
        (tracks, -1, CUBE, "viscosity"),
    ):
        with pytest.raises(InputError, match=cause):
            assimilate_tracks(given, 0.02, viscosity, volume)
    with pytest.warns(QualityWarning, match="check its unit"):
        QUICK.resolved(tracks, 0.02, 1e-6, CUBE)
