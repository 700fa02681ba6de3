"""Particles to velocity."""

from torchpiv.flow.estimate import FlowEstimate
from torchpiv.flow.field.fitting import PairEnergy
from torchpiv.flow.field.prior import Prior
from torchpiv.flow.method import FlowMethod, FlowProblem
from torchpiv.flow.methods import estimate_flow
from torchpiv.flow.pairing.matcher import PairSettings
from torchpiv.flow.variational.data_term import DataTerm, DescriptorCost, Expansion
from torchpiv.flow.variational.dense import DenseSettings, splat, volume_flow
from torchpiv.flow.variational.descriptor import Descriptor
from torchpiv.flow.variational.learned import LearnedSimilarity
from torchpiv.flow.variational.match import LearnedMatch
from torchpiv.flow.variational.regularizer import QuadraticRegularizer
from torchpiv.flow.variational.similarity import NCC, SSD
from torchpiv.flow.variational.sparse import DescriptorSettings

__all__ = [
    "NCC",
    "SSD",
    "DataTerm",
    "DenseSettings",
    "Descriptor",
    "DescriptorCost",
    "DescriptorSettings",
    "Expansion",
    "FlowEstimate",
    "FlowMethod",
    "FlowProblem",
    "LearnedMatch",
    "LearnedSimilarity",
    "PairEnergy",
    "PairSettings",
    "Prior",
    "QuadraticRegularizer",
    "estimate_flow",
    "splat",
    "volume_flow",
]
