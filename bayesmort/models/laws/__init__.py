"""Laws of mortality: curves in age with a few parameters."""

from bayesmort.models.laws.adult import DeMoivre, Gompertz, Kannisto, Makeham, Perks, Weibull
from bayesmort.models.laws.law import Law
from bayesmort.models.laws.lifespan import HeligmanPollard, Siler

LAWS: dict[str, type[Law]] = {
    "de_moivre": DeMoivre,
    "gompertz": Gompertz,
    "heligman_pollard": HeligmanPollard,
    "kannisto": Kannisto,
    "makeham": Makeham,
    "perks": Perks,
    "siler": Siler,
    "weibull": Weibull,
}

__all__ = [
    "LAWS",
    "DeMoivre",
    "Gompertz",
    "HeligmanPollard",
    "Kannisto",
    "Law",
    "Makeham",
    "Perks",
    "Siler",
    "Weibull",
]
