"""Models of several populations at once."""

from bayesmort.models.joint.common_age_effect import CommonAgeEffect
from bayesmort.models.joint.li_lee import LiLee
from bayesmort.models.joint.time_shift import TimeShift

__all__ = ["CommonAgeEffect", "LiLee", "TimeShift"]
