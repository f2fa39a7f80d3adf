"""The structural Gaussian process, for one population or a pool."""

from bayesmort.models.structural.model import StructuralGP

__all__ = ["StructuralGP"]
