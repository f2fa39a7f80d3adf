"""Hyndman and Ullah's functional model."""

from bayesmort.models.hyndman_ullah.model import HyndmanUllah

__all__ = ["HyndmanUllah"]
