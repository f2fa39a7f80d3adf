"""Choosing the populations to borrow from."""

from bayesmort.ensembles.populations.grouping import group_populations
from bayesmort.ensembles.populations.groups import PopulationGroups
from bayesmort.ensembles.populations.search import PopulationSearch
from bayesmort.ensembles.populations.time_shift_ensemble import TimeShiftEnsemble

__all__ = ["PopulationGroups", "PopulationSearch", "TimeShiftEnsemble", "group_populations"]
