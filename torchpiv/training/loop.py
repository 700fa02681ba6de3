"""Gradient descent on the endpoint error of the solver's field."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchpiv.core import Callback, Event
from torchpiv.core.checks import Device
from torchpiv.core.events import ignore
from torchpiv.errors import InputError, QualityWarning, require_count, require_positive
from torchpiv.flow import DescriptorSettings, estimate_flow
from torchpiv.training.dataset import Example, SceneDataset

_DEFAULT = DescriptorSettings(voxel=1, levels=3, ratio=0.8, warps=8, iterations=10, gradient="implicit")
_CLIP = 0.1  # of the gradient of the error's logarithm: a false match gives a rare, large one
_VALIDATIONS = 10  # in the course of a training


def _error(example: Example, settings: DescriptorSettings, device: Device) -> Tensor:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QualityWarning)  # an untrained term is expected to do badly
        field = estimate_flow(example.first.to(device), example.second.to(device), 1, example.volume, settings).field
    return (field.at(example.probes.to(device)) - example.steps.to(device)).norm(dim=1).mean()


def train(
    settings: DescriptorSettings | nn.Module,
    dataset: SceneDataset | Sequence[Example],
    steps: int = 200,
    *,
    rate: float = 0.02,
    validation: Iterable[Example] = (),
    device: Device = "cpu",
    callback: Callback = ignore,
) -> list[float]:
    """Train a similarity, descriptor or regularizer in place, on one example a step; return each step's error.

    Args:
        settings: The flow, with the modules to train. A module alone is a similarity for a short run of the
            solver, 3 levels of 8 warps, with implicit gradients.
        dataset: Taken in order, and from the start again if it is short.
        steps: Of Adam, whose rate falls to 0 along a cosine.
        rate: The first rate.
        validation: Examples whose mean error is reported before, during and after the training.
        device: Where to compute.
        callback: Receives "training" and "validation" events; `report.TensorBoard` draws them.
    """
    require_count(steps=steps)
    require_positive(rate=rate)
    settings = replace(_DEFAULT, similarity=settings) if isinstance(settings, nn.Module) else settings
    settings, held_out = replace(settings, differentiable=True), list(validation)
    parts = (settings.similarity, settings.descriptor, settings.regularizer)
    modules = nn.ModuleList([part for part in parts if isinstance(part, nn.Module)]).to(device)
    if not (parameters := [parameter for parameter in modules.parameters() if parameter.requires_grad]):
        raise InputError("there is nothing to train; give a similarity, descriptor or regularizer with parameters")
    optimizer, errors = torch.optim.Adam(parameters, rate, (0.8, 0.95)), list[float]()
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps + 1):
        if held_out and (step % max(steps // _VALIDATIONS, 1) == 0 or step == steps):
            with torch.no_grad():
                mean = sum(float(_error(example, settings, device)) for example in held_out) / len(held_out)
            callback(Event("validation", step, steps, {"endpoint_error": mean}))
        if step < steps:
            optimizer.zero_grad()
            (error := _error(dataset[step % len(dataset)], settings, device)).log().backward()
            norm = float(nn.utils.clip_grad_norm_(parameters, _CLIP, error_if_nonfinite=True))
            errors.append(float(error.detach()))
            figures = {"endpoint_error": errors[-1], "gradient_norm": norm, "rate": float(schedule.get_last_lr()[0])}
            optimizer.step()
            schedule.step()
            callback(Event("training", step + 1, steps, figures))
    return errors
