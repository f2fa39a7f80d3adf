"""One HTML page that takes data to a forecast and says how far to trust it."""

from bayesmort.reporting.page import report

__all__ = ["report"]
