import pytest
import torch
from helpers import rig_of, tensor

from torchpiv import QualityWarning, reconstruct
from torchpiv.cameras import CorrectedCamera, MatrixCamera, PolynomialCamera
from torchpiv.imaging import prepare
from torchpiv.reconstruction import self_calibrate
from torchpiv.reconstruction.self_calibration import correction
from torchpiv.synthetic import make_scene


def moved(camera, columns, rows):
    return MatrixCamera(tensor([[1, 0, columns], [0, 1, rows], [0, 0, 1]]) @ camera.matrix, camera.shape)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the calibration was up to")
@pytest.mark.parametrize("shifts", [{0: (0, 3)}, {2: (-5, 3.5)}, {3: (-5, -2.2)}, {1: (7, 7), 3: (0, -10)}])
def test_one_or_two_moved_cameras_are_mended(scene, shifts):
    cameras = [moved(camera, *shifts.get(k, (0, 0))) for k, camera in enumerate(scene.cameras)]
    found = reconstruct(scene.images[0], cameras, scene.volume.grown(8))
    assert found.unexplained < 0.002 and len(found.particles) == pytest.approx(len(scene.particles[0]), rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the calibration was up to")
def test_chance_peaks_of_a_moved_camera_do_not_pass_for_agreement():
    scene = make_scene((160, 128, 96), 0.02, frames=1, seed=108)
    rig = rig_of(scene, [*scene.cameras[:3], moved(scene.cameras[3], -5.07, -2.2)])
    assert self_calibrate(rig, [prepare(scene.images[0])]).shifts.max() > 2


@pytest.mark.slow
def test_a_camera_that_shows_another_instant_is_named():
    scene, other = (make_scene((192, 128, 96), 0.01, frames=1, seed=seed) for seed in (0, 1))
    images = [*scene.images[0][:2], other.images[0][2], scene.images[0][3]]
    with pytest.warns(QualityWarning, match="not with camera 3"):
        result = self_calibrate(rig_of(scene), [prepare(images)])
    assert "camera 3" in result.failure


@pytest.mark.slow
@pytest.mark.parametrize(("ppp", "off"), [(0.05, 8.0), (0.002, 8.0), (0.05, 0.5)])
@pytest.mark.filterwarnings("ignore:the calibration was up to")
def test_self_calibration_mends_the_cameras_and_keeps_the_world_frame(ppp, off):
    scene = make_scene((384, 256, 96), ppp, frames=1 if ppp > 0.01 else 3, seed=3)
    errors = torch.tensor([[1, -0.2], [-0.3, 0.8], [0.1, -0.9], [-0.6, 0.2]])[..., None] * off
    terms, extent = [[0, 0, 0], [1, 0, 0], [0, 1, 0]], scene.volume.size / 2
    drifted = [
        CorrectedCamera(camera, PolynomialCamera(terms, torch.cat([error, 0.3 * torch.randn(2, 2)], 1), None, extent))
        for camera, error in zip(scene.cameras, errors, strict=True)
    ]
    before = rig_of(scene, drifted)
    result = self_calibrate(before, [prepare(images) for images in scene.images])
    points, truth = before.probes, rig_of(scene)(before.probes)

    def meet(rig):
        jacobians = rig.jacobians(points).transpose(0, 1).flatten(1, 2)
        offsets = (truth - rig(points)).transpose(0, 1).flatten(1)[..., None]
        moves = torch.linalg.lstsq(jacobians, offsets).solution
        return moves, (offsets - jacobians @ moves).square().mean().sqrt()

    assert result.corrected and meet(result.rig)[1] < 0.04
    assert (meet(result.rig)[0] - meet(before)[0]).norm(dim=1).mean() < 0.1


def test_good_cameras_are_left_alone(scene):
    rig = rig_of(scene)
    assert self_calibrate(rig, [prepare(scene.images[0])]).rig is rig


@pytest.mark.slow
def test_a_correction_that_raises_the_energy_is_not_applied(scene, monkeypatch):
    def spoil(search, crowded, callback):
        search.coefficients[0, 0] = 0.3
        search.rig = search.corrections.rig(search.coefficients)

    monkeypatch.setattr(correction._Search, "disagreement", lambda _: 1.0)
    monkeypatch.setattr(correction, "_correct", spoil)
    monkeypatch.setattr(correction, "_polish", lambda *_: None)
    rig = rig_of(scene)
    result = self_calibrate(rig, [prepare(scene.images[0])])
    assert result.rig is rig and not result.corrected and not result.shifts.any()
