"""Choosing the ages to borrow from."""

from bayesmort.ensembles.age_bands.bands import AgeBands
from bayesmort.ensembles.age_bands.clusters import AgeClusters
from bayesmort.ensembles.age_bands.nearest import NearestAges

__all__ = ["AgeBands", "AgeClusters", "NearestAges"]
