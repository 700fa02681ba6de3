"""Particles to velocity."""

from torchpiv.flow.estimate import FlowEstimate
from torchpiv.flow.field.fitting import PairEnergy
from torchpiv.flow.field.prior import Prior
from torchpiv.flow.methods import estimate_flow
from torchpiv.flow.variational.data_term import DescriptorCost
from torchpiv.flow.variational.dense import splat, volume_flow
from torchpiv.flow.variational.descriptor import Descriptor
from torchpiv.flow.variational.learned import LearnedSimilarity
from torchpiv.flow.variational.regularizer import QuadraticRegularizer
from torchpiv.flow.variational.settings import DenseSettings, DescriptorSettings, PairSettings
from torchpiv.flow.variational.similarity import NCC, SSD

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
