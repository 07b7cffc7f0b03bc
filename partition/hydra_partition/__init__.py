"""Shares the rows of a sparse matrix among parts, so that a product with a vector is balanced and sends little."""

from hydra_partition.communication import Figures, figures
from hydra_partition.methods import METHODS, partition
from hydra_partition.pattern import PartitionError, Pattern, Team

__all__ = ["METHODS", "Figures", "PartitionError", "Pattern", "Team", "figures", "partition"]
