import json
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from helpers import F64, cloud, tensor
from scipy.optimize import minimize_scalar

from torchpiv import InputError, Volume
from torchpiv import cameras as models
from torchpiv.cameras import Rig, fit_camera
from torchpiv.cameras.polynomial import exponents_up_to
from torchpiv.io import read_camera, read_targets, write_camera

DATA = Path(__file__).parents[1] / "data"
BOX = Volume([-10] * 3, [10] * 3)
LENS = tensor([[2000, 0, 310], [0, 2100, 250], [0, 0, 1]])
TURN = np.array([0.1, -0.4, 0.2])
DISTORTION = [0.3, -0.5, 0.01, -0.02, 0.4, 0.1, 0.05, 0.02, 0.01, 0.02, -0.01, 0.03]


def pinhole(distortion=DISTORTION):
    return models.PinholeCamera(LENS, tensor(cv2.Rodrigues(TURN)[0]), tensor([1, -2, 150]), distortion)


def polynomial(scale):
    generator = torch.Generator().manual_seed(3)
    coefficients = scale * torch.randn(2, 20, dtype=F64, generator=generator)
    return models.PolynomialCamera(exponents_up_to(3), coefficients, BOX.centre, BOX.size / 2)


def refracted():
    base = pinhole([0] * 4)
    return models.RefractedCamera(
        base, -base.rotation.T @ base.translation, [0, 0, -30], [0, 0, 2], [8], [1.33, 1.5, 1]
    )


CAMERAS = {
    "matrix": lambda: models.MatrixCamera(LENS @ tensor([[1, 0, 0.2, 1], [0, -1, 0, 0], [-0.2, 0, 1, 160]])),
    "pinhole": pinhole,
    "tsai": lambda: models.TsaiCamera(
        [5, 3, -150], [0.02, 0.05, 0.3], 2000, [320, 240], [[3e-3, 1e-3, 4e-6, 1e-6, 2e-6]] * 2
    ),
    "openptv": lambda: models.OpenPTVCamera(
        [9, 5, 160],
        [0.02, 0.05, 0.3],
        [0.1, 0.2, 20],
        [1e-3, 1e-5, 0, 1e-4, 2e-4, 1.01, 0.02],
        [0.01, 0.01],
        (480, 640),
    ),
    "refracted": refracted,
    "corrected": lambda: models.CorrectedCamera(pinhole(), polynomial(0.3)),
}


@pytest.mark.parametrize("build", [*CAMERAS.values(), lambda: polynomial(50)])
def test_autograd_matches_finite_differences(build):
    camera = build()
    names, values = zip(*camera.named_parameters(), strict=True)

    def project(points, *values):
        return torch.func.functional_call(camera, dict(zip(names, values, strict=True)), points)

    inputs = [t.clone().requires_grad_() for t in (cloud(3, 20) - 10, *values)]
    assert torch.autograd.gradcheck(project, inputs, eps=1e-8, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("name", CAMERAS)
def test_rays_pass_through_their_points(name):
    camera, points = CAMERAS[name](), cloud(60, 18) - 9
    other = models.MatrixCamera([[0, 0, 12, 320], [0, 12, 0, 240], [0, 0, 0, 1]])
    rays = Rig([camera, other], BOX, [(480, 640)] * 2).rays(0, camera(points))
    assert len(rays.pixel) == 60
    miss = torch.linalg.cross(points - rays.start, rays.span).norm(dim=1) / rays.span.norm(dim=1)
    assert miss.max() < (0.2 if name == "corrected" else 1e-3)  # a polynomial bends its rays


@pytest.mark.parametrize("name", CAMERAS)
def test_any_leading_shape_and_the_file_round_trip(name, tmp_path):
    camera, points = CAMERAS[name](), cloud(6)
    write_camera(tmp_path / "camera", camera)
    assert torch.equal(read_camera(tmp_path / "camera")(points.view(2, 3, 3)), camera(points).view(2, 3, 2))
    assert camera(points[0].float()).dtype == torch.float32
    with pytest.raises(InputError, match="shape"):
        camera(points[:, :2])


def test_the_pinhole_agrees_with_opencv():
    points = cloud(50, 40) - 20
    expected = cv2.projectPoints(points.numpy(), TURN, np.array([1.0, -2, 150]), LENS.numpy(), np.array(DISTORTION))[0]
    torch.testing.assert_close(pinhole()(points), tensor(expected[:, 0]))


def test_refraction_obeys_fermat():
    base = models.MatrixCamera([[1000, 0, 0, 0], [0, 1000, 0, 0], [0, 0, 1, 0]])
    camera = models.RefractedCamera(base, [0, 0, 0], [0, 0, 50], [0, 0, 1], [0], [1.33, 1.5, 1])
    crossing = minimize_scalar(lambda x: np.hypot(x, 50) + 1.33 * np.hypot(70 - x, 40), tol=1e-12).x
    torch.testing.assert_close(camera(tensor([70, 0, 90])), tensor([20 * crossing, 0]), atol=1e-3, rtol=0)


def test_projections_agree_with_openlpt_and_optv(real):
    reference = json.loads((DATA / "reference_projections.json").read_text())
    assert len(reference["pixels"]) == 9
    for name, pixels in reference["pixels"].items():
        found = read_camera(real / name)(tensor(reference["points"]))
        halves = 0.5 * name.endswith(".ori")  # on which OpenPTV's pixels are centred; see the next test
        torch.testing.assert_close(found, tensor(pixels) - halves, atol=0.01, rtol=0)


def test_a_distorted_openptv_camera_sees_a_point_where_optv_detected_it(tmp_path):
    reference = json.loads((DATA / "openptv/detected.json").read_text())
    write_camera(tmp_path / "saved", read_camera(DATA / "openptv/cal/cam1.tif.ori"))
    for path in (DATA / "openptv/cal/cam1.tif.ori", tmp_path / "saved"):
        found = read_camera(path)(tensor(reference["points"]))
        torch.testing.assert_close(found, tensor(reference["pixels"]), atol=0.002, rtol=0)


def test_a_stored_openptv_camera_keeps_its_meaning():
    found = read_camera(DATA / "format1/openptv_camera.json")(tensor([1, 2, 3]))
    assert found.tolist() == pytest.approx([300.815653, 204.128475], abs=1e-5)


@pytest.mark.parametrize(
    ("camera", "targets", "error"),
    [
        ("myptv_recording/cam1", "myptv_recording/Calibration/cam1_cal_points", 0.29),
        ("myptv_recording/cam2", "myptv_recording/Calibration/cam2_cal_points", 0.65),
        ("myptv_recording/cam3", "myptv_recording/Calibration/cam3_cal_points", 0.68),
        ("cameras/myptv/cam0", "cameras/points/markers_c0.txt", 1.06),
        ("cameras/proptv/soloff_c0x.txt", "cameras/points/markers_c0.txt", 0.84),
        ("cameras/points/calibpoints.txt", "cameras/points/calibpoints.txt", 0.0),
    ],
)
def test_other_programs_fit_errors_are_reproduced(real, camera, targets, error):
    points, pixels = read_targets(real / targets)
    residuals = read_camera(real / camera, view=0)(points) - pixels[0]
    assert float(residuals.square().sum(1).mean().sqrt()) == pytest.approx(error, abs=0.01)


@pytest.mark.parametrize(("name", "simple"), [("matrix", True), ("refracted", False), ("pinhole", False)])
def test_a_fit_takes_the_model_that_the_points_need(name, simple):
    camera, points, unseen = CAMERAS[name](), cloud(400, 50) - 25, cloud(100, 40) - 20
    fit = fit_camera(points, camera(points) + 0.02 * torch.randn(400, 2, dtype=F64))
    assert (fit.model == "pinhole") == simple
    assert (fit.camera(unseen) - camera(unseen)).norm(dim=1).mean() < 0.03


def test_a_target_in_two_planes_is_interpolated_between_them():
    camera, points, between = pinhole(), BOX.nodes((12, 12, 2)).view(-1, 3), cloud(50, 20) - 10
    assert (fit_camera(points, camera(points)).camera(between) - camera(between)).norm(dim=1).max() < 0.3


@pytest.mark.parametrize("name", ["matrix", "refracted", "pinhole"])
@pytest.mark.parametrize("shape", [(3, 3, 2), (7, 6, 3)])
def test_mistyped_target_points_are_found_and_no_others(name, shape):
    camera, points = CAMERAS[name](), BOX.grown(8).nodes(shape).view(-1, 3)
    pixels = camera(points) + 0.05 * torch.randn(len(points), 2, dtype=F64)
    assert not models.wrong_points(points, pixels).any()
    points[4, 2] *= 10
    points[4, 0] += 30
    pixels[11, 1] += 200 if len(points) < 30 else 4
    assert models.wrong_points(points, pixels).nonzero()[:, 0].tolist() == [4, 11]


@pytest.mark.slow
@pytest.mark.parametrize("name", [f"myptv_recording/Calibration/cam{k}_cal_points" for k in (1, 2, 3)])
def test_real_target_points_are_all_kept(real, name):
    points, pixels = read_targets(real / name)
    assert not models.wrong_points(points, pixels[0]).any()


def test_coplanar_points_are_refused():
    points = cloud(50, 10) @ tensor([[1, 0, 1], [0, 1, 2], [1, 1, 3]])
    with pytest.raises(InputError, match="coplanar"):
        fit_camera(points, pinhole()(points))
