"""The generalised age-period-cohort family."""

from bayesmort.models.gapc.model import GAPC
from bayesmort.models.gapc.presets import APC, CBD, M6, M7, M8, LeeCarter, Plat, RenshawHaberman

__all__ = ["APC", "CBD", "GAPC", "M6", "M7", "M8", "LeeCarter", "Plat", "RenshawHaberman"]
