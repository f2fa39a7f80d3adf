"""A model for each segment of ages."""

from bayesmort.ensembles.piecewise.breaks import AgeBreaks, age_breaks
from bayesmort.ensembles.piecewise.model import Piecewise

__all__ = ["AgeBreaks", "Piecewise", "age_breaks"]
