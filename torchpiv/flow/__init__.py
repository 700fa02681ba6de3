"""Particles to velocity."""

from torchpiv.flow.data_term import DescriptorCost
from torchpiv.flow.dense import splat, volume_flow
from torchpiv.flow.descriptor import Descriptor
from torchpiv.flow.estimate import FlowEstimate
from torchpiv.flow.fitting import PairEnergy
from torchpiv.flow.learned import LearnedSimilarity
from torchpiv.flow.methods import estimate_flow
from torchpiv.flow.prior import Prior
from torchpiv.flow.regularizer import QuadraticRegularizer
from torchpiv.flow.settings import DenseSettings, DescriptorSettings, PairSettings
from torchpiv.flow.similarity import NCC, SSD

__all__ = [
    "NCC",
    "SSD",
    "DenseSettings",
    "Descriptor",
    "DescriptorCost",
    "DescriptorSettings",
    "FlowEstimate",
    "LearnedSimilarity",
    "PairEnergy",
    "PairSettings",
    "Prior",
    "QuadraticRegularizer",
    "estimate_flow",
    "splat",
    "volume_flow",
]
