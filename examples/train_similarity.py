"""Train `LearnedSimilarity` on the package's own scenes, with ghosts, missing particles and position noise.

Unrolling the solver for every example is slow, so the training asks for what the solver needs of a
similarity: that its downhill direction, at a node whose flow is slightly wrong, is the correction.
"""

import argparse

import torch
from torch import Tensor

from torchpiv import Particles
from torchpiv.flow import Descriptor, LearnedSimilarity
from torchpiv.synthetic import Turbulence, degrade, make_scene

NODES = 6000  # examples from each scene


def examples(seed: int, descriptor: Descriptor) -> tuple[Tensor, ...]:
    """Both descriptors, the second's derivative (M, V, 3) in its centre, and the correction (M, 3)."""
    torch.manual_seed(seed)
    scene = make_scene((192, 192, 192), 0.04 + 0.04 * float(torch.rand(())), cameras=2, seed=seed)
    first, second = (
        degrade(f, scene.volume, float(torch.rand(())), 0.1, 0.2 * float(torch.rand(()))) for f in scene.particles
    )
    error = Turbulence(
        speed=0.15 + 0.25 * float(torch.rand(())), largest=80, smallest=30, mean=(0, 0, 0), seed=1000 + seed
    )
    moved = first.positions + scene.displacement(first.positions, anchor=0)
    frames = [
        Particles(positions.float(), frame.intensities / frame.intensities.mean())
        for positions, frame in ((moved - error(moved), first), (second.positions, second))
    ]
    centres = (torch.rand(NODES, 3) - 0.5) * 170
    results = [
        torch.autograd.functional.jvp(lambda x: descriptor(x, frames[1]), centres, axis.expand_as(centres))
        for axis in torch.eye(3)
    ]
    slopes = torch.stack([slope for _, slope in results], 2)
    return descriptor(centres, frames[0]), results[0][0], slopes, error(centres.double()).float()


def train(scenes: int, steps: int) -> LearnedSimilarity:
    """Maximise the correlation between the downhill direction and the correction."""
    descriptor = Descriptor.layered()
    data = [torch.cat(parts) for parts in zip(*(examples(seed, descriptor) for seed in range(scenes)), strict=True)]
    torch.manual_seed(0)
    model = LearnedSimilarity()
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        rows = torch.randint(len(data[0]), (2048,))
        first, second, slopes, correction = (t[rows] for t in data)
        (by_entry,) = torch.autograd.grad(model(first, second.requires_grad_()).sum(), second, create_graph=True)
        downhill = -(by_entry[..., None] * slopes).sum(1)
        agreement = torch.cosine_similarity(downhill.flatten(), correction.flatten(), dim=0)
        optimizer.zero_grad()
        (-agreement).backward()
        optimizer.step()
        schedule.step()
        if step % 100 == 0 or step == steps - 1:
            print(f"step {step}: correlation {agreement.item():.3f}")
    # Scale lambda so that a correction of one voxel meets a fixed slope, whatever the network's own scale.
    model.strength.fill_(float(0.04 * correction.square().sum() / (downhill.detach() * correction).sum()))
    return model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", help="the .npz file to write")
    parser.add_argument("--scenes", type=int, default=24)
    parser.add_argument("--steps", type=int, default=800)
    args = parser.parse_args()
    train(args.scenes, args.steps).save(args.out)
