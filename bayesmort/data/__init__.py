"""The container, its checks and the readers."""

from bayesmort.data.container import MortalityData, combine
from bayesmort.data.denmark import load_denmark
from bayesmort.data.hmd import read_hmd

__all__ = ["MortalityData", "combine", "load_denmark", "read_hmd"]
