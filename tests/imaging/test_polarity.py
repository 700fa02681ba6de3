"""One answer for each camera to whether its particles are bright or dark, for a whole recording."""

import json
from dataclasses import replace

import pytest
import torch
from helpers import summary_of

from torchpiv import QualityWarning, load_experiment, run
from torchpiv.core.events import ignore
from torchpiv.imaging import ImageSettings
from torchpiv.imaging.background import static_background
from torchpiv.pipeline import Settings
from torchpiv.pipeline.recording import Recording
from torchpiv.reconstruction import AdaptiveSettings
from torchpiv.synthetic import make_scene

FIXED = Settings(particles=AdaptiveSettings(self_calibrate=False))
DECIDER = "torchpiv.pipeline.recording.agreed_polarity"


def filmed(folder, change, speed=3.0, cameras=4, frames=5, ppp=0.004, noise=0.002):
    """An experiment whose images are `change(image, camera, frame)`."""
    scene = make_scene(
        (128, 96, 48), ppp, cameras=cameras, frames=frames, noise=noise, velocity=lambda p: 0 * p + speed
    )
    images = [[change(image, k, i) for k, image in enumerate(views)] for i, views in enumerate(scene.images)]
    return load_experiment(replace(scene, images=images).save(folder))


def masked_shares(recording):
    return [0 if static is None else float(static.isnan().float().mean()) for static in recording.static]


def late_light(image, camera, frame):
    """On black, particles that hardly move are mostly not yet lit in the first frame: they change downwards."""
    return image.index_fill(1, torch.arange(100 * (frame == 0)), 0)


def specks(image, camera, level):
    """Static spots of the height `level` that no other camera sees, and that outnumber the particles."""
    other = make_scene((128, 96, 48), 0.015, frames=1, seed=10 + camera).images[0][camera]
    return image + level * other / 2000


def test_sparse_bright_particles_on_black_are_not_taken_for_dark_ones(tmp_path):
    experiment = filmed(tmp_path, late_light, speed=0.02, ppp=0.002, noise=0)
    static = static_background([experiment.image(0, i) for i in range(5)])
    assert static is None or static.isnan().float().mean() < 0.01
    recording = Recording(experiment, FIXED, "cpu", ignore)
    assert max(masked_shares(recording)) < 0.01
    assert recording.start(2).exposure.dark == (False,) * 4


@pytest.mark.parametrize(
    ("dark", "frames"),
    [((True,) * 4, 5), ((False,) * 3, 5), ((True, True), 5), ((True, False, False, True), 5), ((True,) * 4, 2)],
    ids=["dark", "bright", "two cameras", "mixed", "two frames"],
)
def test_the_cameras_agreement_overrules_clutter_of_the_other_sign(tmp_path, dark, frames):
    def change(image, camera, frame):
        image = specks(image, camera, -2500 if frames > 2 else -1200)
        return 9000 - image if dark[camera] else 9000 + image

    recording = Recording(filmed(tmp_path, change, cameras=len(dark), frames=frames), FIXED, "cpu", ignore)
    assert recording.setup.dark == dark
    assert recording.start(1).exposure.dark == dark


@pytest.mark.parametrize("dark", [False, True])
def test_plain_images_need_no_matching(tmp_path, monkeypatch, dark):
    monkeypatch.setattr(DECIDER, lambda *_: pytest.fail("the images were decisive"))
    experiment = filmed(tmp_path, lambda image, *_: 9000 - image if dark else image)
    assert Recording(experiment, FIXED, "cpu", ignore).setup.dark == (dark,) * 4


def test_a_frame_that_looks_dark_keeps_the_recordings_answer_also_on_a_worker(tmp_path, monkeypatch):
    experiment = filmed(tmp_path, lambda image, k, i: 9000 + (specks(image, k, -2500) if i == 1 else image))
    recording = Recording(experiment, FIXED, "cpu", ignore)
    monkeypatch.setattr("torchpiv.pipeline.recording.estimate_polarity", lambda *_: pytest.fail("it was settled"))
    worker = Recording(experiment, FIXED, "cpu", ignore, recording.setup)
    assert recording.start(1).exposure.dark == worker.start(1).exposure.dark == (False,) * 4


@pytest.mark.slow
def test_a_resumed_run_keeps_the_stored_answer(tmp_path, monkeypatch):
    experiment = filmed(tmp_path / "in", lambda image, *_: 9000 - image, frames=3)
    out = tmp_path / "out"
    run(experiment, out, FIXED, frames=slice(1), flow=False)
    monkeypatch.setattr("torchpiv.pipeline.recording.estimate_polarity", lambda *_: pytest.fail("it was settled"))
    run(experiment, out, FIXED, frames=slice(2), flow=False)
    summary = summary_of(out)
    assert [entry["dark"] for entry in summary["frames"].values()] == [[True] * 4] * 2

    monkeypatch.undo()
    for entry in summary["frames"].values():  # as the first release wrote them
        del entry["dark"]
    (out / "summary.json").write_text(json.dumps(summary))
    assert run(experiment, out, FIXED, flow=False)["frames"]["0002"]["dark"] == [True] * 4


def test_a_static_background_that_masks_much_of_a_camera_is_named(tmp_path):
    def glare(image, camera, frame):
        return image.index_fill(1, torch.arange(60 * (camera == 1)), 4095)

    with pytest.warns(QualityWarning, match=r"masks 39% of camera 2") as caught:
        Recording(filmed(tmp_path, glare), FIXED, "cpu", ignore)
    assert len(caught) == 1


def test_a_given_answer_is_used_and_its_damage_named(tmp_path):
    experiment = filmed(tmp_path, late_light, speed=0.02, ppp=0.002, noise=0)
    with pytest.warns(QualityWarning, match="masks .* taken to be dark"):
        recording = Recording(experiment, replace(FIXED, images=ImageSettings(dark=True)), "cpu", ignore)
    assert recording.setup.dark == (True,) * 4
