"""Two-dimensional P-splines."""

from bayesmort.models.p_splines.model import PSplines

__all__ = ["PSplines"]
