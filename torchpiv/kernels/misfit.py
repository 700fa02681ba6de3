"""`imaging.rendering`'s residuals and misfit as torch operators, each on the kernel that suits its blobs."""

from typing import Any

import torch
from torch import Tensor

from torchpiv.kernels import render, slanted
from torchpiv.kernels.runtime import blank, operator


def _run(
    spots: tuple[Tensor, Tensor, Tensor, Tensor | None],
    images: Tensor,
    clipped: Tensor | None,
    reach: tuple[int, float],
    sharpen: float,
    gradients: Tensor,
    rests: Tensor,
) -> float:
    pixels, peaks, widths, slants = spots
    if slants is None:
        return render.run(pixels, peaks, widths, images, reach[0], sharpen, gradients, rests)
    table = torch.cat([pixels.mT, peaks[:, None], widths.mT, slants[:, None]], 1)
    return slanted.run(table, images, clipped, reach, sharpen, gradients, rests)


def residuals(
    spots: tuple[Tensor, Tensor, Tensor, Tensor | None],
    images: Tensor,
    clipped: Tensor | None,
    reach: tuple[int, float],
    sharpen: float,
) -> Tensor:
    """See `imaging.rendering.residuals`."""
    out = blank(images.shape, images)
    _run(spots, images, clipped, reach, sharpen, images.new_empty(len(images), 0, 0), out)
    return out


@operator("misfit")
def _misfit(
    pixels: Tensor,
    peaks: Tensor,
    widths: Tensor,
    slants: Tensor | None,
    images: Tensor,
    clipped: Tensor | None,
    reach: int,
    deviations: float,
    sharpen: float,
    derivatives: int,
) -> tuple[Tensor, Tensor]:
    gradients, none = images.new_zeros(len(images), derivatives, peaks.shape[1]), images.new_empty(len(images), 0, 0)
    energy = _run((pixels, peaks, widths, slants), images, clipped, (reach, deviations), sharpen, gradients, none)
    return images.new_tensor(energy, dtype=torch.float64), gradients


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(output[1])
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)


@torch.autograd.function.once_differentiable
def _backward(ctx: Any, upstream: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
    if upstream is None:
        return (None,) * 10
    (gradients,) = ctx.saved_tensors
    if upstream != 1:
        gradients = gradients * upstream
    if gradients.shape[1] == 1:
        return None, gradients[:, 0], *(None,) * 8
    by_width = gradients[:, 3:5].mT if ctx.needs_input_grad[2] else None
    by_slant = gradients[:, 5] if ctx.needs_input_grad[3] else None
    return gradients[:, :2].mT, gradients[:, 2], by_width, by_slant, *(None,) * 6


torch.library.register_autograd(_misfit, _backward, setup_context=_remember)


def misfit(
    spots: tuple[Tensor, Tensor, Tensor, Tensor | None],
    images: Tensor,
    clipped: Tensor | None,
    reach: tuple[int, float],
    sharpen: float,
) -> Tensor:
    """See `imaging.rendering.misfit`."""
    wanted = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in spots)
    derivatives = 6 if spots[3] is not None else 5 if spots[2].requires_grad else 3 if spots[0].requires_grad else 1
    return _misfit(*spots, images, clipped, *reach, sharpen, derivatives * wanted)[0]
