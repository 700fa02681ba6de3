"""A small learned similarity of layered descriptors."""

from pathlib import Path

import torch
from torch import Tensor, nn

from torchpiv.flow.variational import weights
from torchpiv.flow.variational.descriptor import Descriptor

_SHIPPED = Path(__file__).with_name("learned_similarity.npz")


class LearnedSimilarity(nn.Module):
    """A learned metric on layered descriptors, weighted by a learned judgement of how well they match.

    Both descriptors are embedded linearly, starting from `features` Gaussian bumps in space. The cost is a
    small network of the embeddings' distance and lengths, so it can level off where ghosts spoil a match.
    """

    strength: Tensor
    """Lambda at `weight` 1."""

    def __init__(self, features: int = 96) -> None:
        super().__init__()
        layout = Descriptor.layered()
        centres = layout.vertices[torch.linspace(0, 330, features, device="cpu").round().long()]
        bumps = torch.exp(
            -0.5 * (torch.cdist(centres, layout.vertices) / (1 + centres.norm(dim=1, keepdim=True) / 4)) ** 2
        )
        self.embedding = nn.Parameter(bumps.float())
        self.head = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1)).to("cpu")
        self.register_buffer("strength", bumps.new_ones((), dtype=torch.float32))

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        """The cost of each row."""
        embedding = self.embedding.T * len(self.embedding.T)  # descriptors' weights sum to 1
        a, b = first @ embedding, second @ embedding
        distance, lengths = (a - b).square().sum(1), (a.square().sum(1), b.square().sum(1))
        relative = distance / (lengths[0] + lengths[1] + 0.1)
        return relative + self.head(torch.stack([3 * relative, lengths[0].log1p(), lengths[1].log1p()], 1))[:, 0]

    def save(self, path: Path | str) -> None:
        """Write the weights as plain arrays in an `.npz` file."""
        weights.save(self, path)

    @classmethod
    def load(cls, path: Path | str = _SHIPPED) -> "LearnedSimilarity":
        """Read weights, by default the package's own. No pickled code is run."""
        return weights.load(path, lambda state: cls(len(state["embedding"])))
