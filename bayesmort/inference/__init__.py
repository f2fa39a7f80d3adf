"""Engines that know no model."""

from bayesmort.inference.cache_folders import provide_cache_folders

# Every model imports this package before it imports PyMC.
provide_cache_folders()
