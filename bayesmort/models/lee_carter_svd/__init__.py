"""Lee-Carter by singular value decomposition, and its variants."""

from bayesmort.models.lee_carter_svd.model import BoothMaindonaldSmith, LeeCarterSVD, LeeMiller

__all__ = ["BoothMaindonaldSmith", "LeeCarterSVD", "LeeMiller"]
