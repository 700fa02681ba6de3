"""Parts of the default method, replaced from outside the package."""

import math
from dataclasses import dataclass

import pytest
import torch
from helpers import assert_found, summary_of
from torch import nn

from torchpiv import InputError, Settings, load_experiment, read_particles, reconstruct, run, track_particles
from torchpiv.flow import PairSettings
from torchpiv.imaging import Peaks, find_peaks
from torchpiv.reconstruction import AdaptiveSettings, GhostScore, Shaking
from torchpiv.synthetic import make_scene
from torchpiv.tracking import MotionPrior

pytestmark = pytest.mark.slow


class LeftPeaks(nn.Module):
    """Finds none in the right half of any image."""

    def forward(self, fit):
        found = find_peaks(fit.residuals, torch.full_like(fit.exposure.noise, 0.2))
        left = [view.pixels[:, 0] < fit.residuals.shape[2] / 2 for view in found]
        return [Peaks(view.pixels[own], view.heights[own]) for view, own in zip(found, left, strict=True)]


class RoundOTF(nn.Module):
    def forward(self, positions):
        return torch.full((4, len(positions), 2), 0.72), torch.ones(4, len(positions))


class NothingAbove(GhostScore):
    def forward(self, fit, cloud, views):
        return super().forward(fit, cloud, views).masked_fill(cloud.positions[:, 1] > 0, -math.inf)


@pytest.fixture(scope="module")
def film():
    return make_scene((128, 96, 32), 0.01, frames=3, seed=4)


@pytest.mark.filterwarnings("ignore::torchpiv.errors.QualityWarning")
@pytest.mark.parametrize("frames", [2, 3], ids=["pair", "tracks"])
def test_a_detector_an_otf_and_a_ghost_score_of_ones_own_go_through_run(film, tmp_path, frames):
    parts = AdaptiveSettings(self_calibrate=False, detector=LeftPeaks(), otf=RoundOTF(), ghost_score=NothingAbove())
    summary = run(
        load_experiment(film.save(tmp_path)), tmp_path / "out", Settings(particles=parts), frames=slice(frames)
    )
    found, true = read_particles(tmp_path / "out/particles_0000.csv"), film.particles[0]
    assert found.positions[:, 0].max() < 0 and found.positions[:, 1].max() < 0.1  # each part has left its mark
    assert summary["frames"]["0000"]["blob_width"] == [pytest.approx([0.72, 0.72])] * 4
    found, true = (own[(own.positions[:, 0] < -20) & (own.positions[:, 1] < -5)] for own in (found, true))
    assert_found(found, true, 0.1, 0.2)  # the OTF is too narrow, and unmodelled neighbours pull


def test_a_motion_prior_of_ones_own_predicts_the_tracks(film):
    @dataclass(eq=False)
    class Counting(MotionPrior):
        def forward(self, active, past):
            asked.append(len(active.numbers))
            return super().forward(active, past)

    asked = []
    found = track_particles(
        film.images, film.cameras, film.volume, settings=Settings(flow=PairSettings(motion_prior=Counting()))
    )
    assert asked[0] == len(found.particles[1])


def test_a_parts_numbers_are_checked_and_recorded(film, tmp_path):
    with pytest.raises(InputError, match=r"Shaking\.inertia must be a number"):
        Shaking(inertia=-1)
    with pytest.raises(InputError, match="ghost_score must be an instance of GhostScore"):
        Settings().updated({"particles": {"ghost_score": "mine"}})
    experiment = load_experiment(film.save(tmp_path))
    run(experiment, tmp_path / "out", Settings(particles=AdaptiveSettings(shaking=Shaking(inertia=0.7))), flow=False)
    assert "inertia=0.7" in summary_of(tmp_path / "out")["settings"]["particles"]["shaking"]
    with pytest.raises(InputError, match="other inputs or settings"):
        run(experiment, tmp_path / "out", Settings(particles=AdaptiveSettings(shaking=Shaking())), flow=False)


def test_a_run_does_not_resume_with_a_part_whose_plain_attribute_changed(film, tmp_path):
    class Wide(RoundOTF):
        def __init__(self, width):
            super().__init__()
            self.width = width

    def go(width):
        settings = Settings(particles=AdaptiveSettings(otf=Wide(width)))
        run(experiment, tmp_path / "out", settings, frames=slice(1), flow=False)

    experiment = load_experiment(film.save(tmp_path))
    go(0.7)
    go(0.7)
    with pytest.raises(InputError, match="other inputs or settings"):
        go(0.8)


@pytest.mark.parametrize("change", [torch.Tensor.double, lambda own: own[:3]])
def test_an_otf_of_another_type_or_shape_is_named(film, change):
    class Wrong(RoundOTF):
        def forward(self, positions):
            return tuple(map(change, super().forward(positions)))

    with pytest.raises(InputError, match="the OTF must return widths"):
        reconstruct(film.images[0], film.cameras, film.volume, AdaptiveSettings(otf=Wrong()))
