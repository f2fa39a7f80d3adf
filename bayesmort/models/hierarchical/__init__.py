"""The hierarchical model: a formula over ages, years and strata, as Gaussian terms."""

from bayesmort.models.hierarchical.model import Hierarchical

__all__ = ["Hierarchical"]
