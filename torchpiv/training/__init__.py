"""Training a data term through the flow solver."""

from torchpiv.training.dataset import Example, SceneDataset
from torchpiv.training.loop import train

__all__ = ["Example", "SceneDataset", "train"]
