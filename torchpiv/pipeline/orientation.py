"""Whether a film's calibration is for its images as they are shown, or as they are stored."""

import warnings
from contextlib import suppress
from dataclasses import replace

from torchpiv.core.checks import Device
from torchpiv.core.events import ignore
from torchpiv.errors import InputError, QualityWarning, doubt
from torchpiv.io import Experiment
from torchpiv.io.images.files import opened
from torchpiv.io.images.sources import Source
from torchpiv.pipeline.recording import Recording
from torchpiv.pipeline.settings import Settings

_CLEARLY = 1.5  # times as many matches overrule a header


def _in_question(source: Source) -> bool:
    if source.turned is None:
        with suppress(InputError), opened(source.frames[0][0]) as film:
            return any(film.turn)
    return False


def _matches(experiment: Experiment, settings: Settings, device: Device) -> int:
    """How many peaks meet in all views. Some do under a flip, if the cameras stand symmetrically."""
    with warnings.catch_warnings(), suppress(InputError):
        warnings.simplefilter("ignore", QualityWarning)
        found = Recording(experiment, Settings(settings.images), device, ignore).calibration
        return len(found.positions) if found and found.lit and not found.failure else 0
    return 0


def oriented(experiment: Experiment, settings: Settings, device: Device) -> Experiment:
    """The experiment, without the flips that its films' headers ask for if the cameras agree far better without them.

    Programs differ in whether they apply those, so a calibration may be for either.
    """
    asked = [_in_question(source) for source in experiment.sources]
    if not any(asked):
        return experiment
    sources = [replace(s, turned=False) if own else s for s, own in zip(experiment.sources, asked, strict=True)]
    stored = replace(experiment, sources=sources)
    if _matches(stored, settings, device) <= _CLEARLY * _matches(experiment, settings, device):
        return experiment
    note = (
        f"the header of {experiment.file(asked.index(True), 0).name} asks for a flip or a rotation, which is ignored "
        "because the calibrations fit the images as stored; say so with turned = false in [[camera]]"
    )
    doubt(note)
    return replace(stored, doubts=[*experiment.doubts, note])
