"""The multiplicative algebraic reconstruction technique (MART) of tomographic PIV (Elsinga et al. 2006)."""

import torch
from torch import Tensor

from torchpiv.cameras import Rig
from torchpiv.core import Callback, Event, Particles, Volume
from torchpiv.core.backend import fused
from torchpiv.imaging.exposure import Exposure
from torchpiv.neighbors.blur import blur_

_DEGREE = 4  # of the polynomial that follows a line of voxels through an image
_SMOOTHING = (0.2, 0.6, 0.2)  # a Gaussian of standard deviation 0.67 voxels; the paper gives only its extent
_DARK = 1e-4  # of a typical peak: a voxel this dim is set to 0 and costs no more time
_SLAB = 16  # planes that are searched for peaks at a time, which limits the memory


def line_curves(rig: Rig, camera: int, shape: tuple[int, ...]) -> Tensor:
    """(X, Y, D + 1, 2) coefficients, lowest first, of each z line's pixels in a depth from -1 to 1."""
    knots = torch.linspace(-1, 1, _DEGREE + 1, dtype=torch.float64, device=rig.limits.device)
    pixels = rig.cameras[camera](rig.volume.nodes((*shape[:2], _DEGREE + 1)))
    return (torch.linalg.vander(knots).inverse() @ pixels).float()


def update_(voxels: Tensor, curves: Tensor, image: Tensor) -> None:
    """One camera's MART step on `voxels` (X, Y, Z), in place.

    Each voxel is multiplied by `(pixel / ray sum)^w` for each ray, where w is 1 less its distance from the ray in
    pixels. All rays are summed before any voxel changes. NaN pixels are ignored; voxels outside the image become 0.
    """
    if fused(voxels):
        from torchpiv.kernels import mart as kernel

        kernel.update_(voxels, curves, image, _DARK)
        return
    rows, columns = image.shape
    depths = torch.linspace(-1, 1, voxels.shape[2], dtype=curves.dtype, device=curves.device)
    powers = torch.linalg.vander(depths, N=curves.shape[2])

    def rays(plane: int) -> tuple[Tensor, Tensor, Tensor]:
        at = powers @ curves[plane]
        seen = (at >= 0).all(2) & (at[..., 0] < columns - 1) & (at[..., 1] < rows - 1)
        corners = (at.floor() * seen[..., None])[..., None, :] + at.new_tensor([[0, 0], [1, 0], [0, 1], [1, 1]])
        weights = (1 - (corners - at[..., None, :]).norm(dim=3)).clamp_min(0) * seen[..., None]
        return corners[..., 1].long() * columns + corners[..., 0].long(), weights, seen

    sums = image.new_zeros(rows * columns)
    for plane, values in enumerate(voxels):
        index, weights, _ = rays(plane)
        sums.index_add_(0, index.flatten(), (weights * values[..., None]).flatten())
    logs = (image.flatten().clamp_min(1e-12) / sums.clamp_min(1e-12)).log().nan_to_num(0.0)
    for plane, values in enumerate(voxels):
        index, weights, seen = rays(plane)
        values *= (weights * logs[index]).sum(2).exp() * seen
        values *= values > _DARK


def reconstruct_volume(rig: Rig, exposure: Exposure, iterations: int, gamma: float, callback: Callback) -> Tensor:
    """The intensities (X, Y, Z) of voxels that span the rig's volume, raised to the power `gamma`."""
    shape = rig.volume.voxel_shape(rig.voxel)
    voxels = exposure.images.new_ones(shape)
    curves = [line_curves(rig, k, shape) for k in range(len(rig))]
    for iteration in range(1, iterations + 1):
        for k, (rows, columns) in enumerate(rig.shapes):
            image = exposure.images[k, :rows, :columns]
            update_(voxels, curves[k], image * (image > 2 * exposure.noise[k]))
        blur_(voxels[..., None], _SMOOTHING, axes=(0, 1))
        callback(Event("mart", iteration, iterations))
    return voxels.pow_(gamma)


def volume_peaks(voxels: Tensor, volume: Volume, threshold: float) -> Particles:
    """The 3 x 3 x 3 maxima of `voxels` (X, Y, Z) above `threshold`, placed by a quadratic fit to those 27."""
    _, ny, nz = voxels.shape
    offsets = torch.cartesian_prod(*[torch.arange(-1, 2, device=voxels.device)] * 3)
    jumps = (offsets[:, 0] * ny + offsets[:, 1]) * nz + offsets[:, 2]
    flat = voxels.flatten()
    found = []
    for start in range(0, len(voxels) - 2, _SLAB):
        at = (voxels[1:-1, 1:-1, 1:-1][start : start + _SLAB] > threshold).nonzero() + 1
        entry = ((at[:, 0] + start) * ny + at[:, 1]) * nz + at[:, 2]
        for jump in sorted(filter(None, jumps.tolist()), key=abs):  # of equal voxels the first wins
            entry = entry[flat[entry] > flat[entry + jump] if jump < 0 else flat[entry] >= flat[entry + jump]]
        found.append(entry)
    entry = torch.cat(found)
    # The fit of `g . d + d^T H d / 2 + constant` at the offsets d has its maximum at `-H^-1 g`.
    d = offsets.double()
    terms = torch.cat([d, (d[:, :, None] * d[:, None]).flatten(1) / 2, torch.ones_like(d[:, :1])], 1)
    fit = flat[entry[:, None] + jumps].double() @ torch.linalg.pinv(terms).T
    shifts = torch.linalg.solve_ex(-fit[:, 3:-1].view(-1, 3, 3), fit[:, :3]).result.nan_to_num().clamp(-1, 1)
    index = torch.stack([entry // (ny * nz), entry // nz % ny, entry % nz], 1)
    return Particles(
        volume.min + (index + shifts) * volume.size / (volume.size.new_tensor(voxels.shape) - 1), flat[entry]
    )
