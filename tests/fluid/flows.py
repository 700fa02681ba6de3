"""Exact solutions of the Navier-Stokes equations, and tracers in them."""

import math

import torch

from torchpiv import Tracks, Volume, smooth_tracks

CUBE = Volume([0, 0, 0], [1, 1, 1])


def beltrami(viscosity, wave=1.4 * math.pi, drift=(0.3, 0, -0.2)):
    """The velocity and pressure of a decaying ABC flow that drifts through the cube, whose size is not its period."""
    drift = torch.tensor(drift, dtype=torch.float64)

    def velocity(points, t):
        x, y, z = (wave * (points - drift * t)).unbind(-1)
        own = torch.stack([z.sin() + 0.6 * y.cos(), 0.8 * x.sin() + z.cos(), 0.6 * y.sin() + 0.8 * x.cos()], -1)
        return own * math.exp(-viscosity * wave**2 * t) + drift

    return velocity, lambda points, t: -(velocity(points, t) - drift).square().sum(-1) / 2


def channel(points, t):
    """Poiseuille's flow along x between z = 0 and 1."""
    return 4 * points[..., 2:] * (1 - points[..., 2:]) * points.new_tensor([1, 0, 0])


def stokes(radius):
    """A unit stream along x past a sphere in the cube's middle."""

    def velocity(points, t):
        r, stream = points - 0.5, points.new_tensor([1, 0, 0])
        s = radius / r.norm(dim=-1, keepdim=True)
        return stream * (1 - 0.75 * s - 0.25 * s**3) - 0.75 * r[..., :1] * r * (s**3 - s**5) / radius**2

    return velocity


def traced(velocity, count, frames, dt, noise=1e-5, keep=None):
    """Smoothed tracks of about `count` tracers in the cube, which they enter and leave."""
    paths = [1.4 * torch.rand(int(count * 1.4**3), 3, dtype=torch.float64) - 0.2]
    paths = [paths[0][keep(paths[0])]] if keep else paths
    for t in (dt * frame for frame in range(frames - 1)):
        x = paths[-1]
        a = velocity(x, t)
        b = velocity(x + dt / 2 * a, t + dt / 2)
        c = velocity(x + dt / 2 * b, t + dt / 2)
        paths.append(x + dt / 6 * (a + 2 * b + 2 * c + velocity(x + dt * c, t + dt)))
    paths = torch.stack(paths, 1)
    numbers, instants = CUBE.contains(paths).nonzero().T
    seen = paths[numbers, instants]
    return smooth_tracks(Tracks(numbers, instants, seen + noise * torch.randn_like(seen)), dt)
