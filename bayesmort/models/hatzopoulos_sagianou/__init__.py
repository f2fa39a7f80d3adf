"""The model of Hatzopoulos and Sagianou: sparse components, each with its own cluster of ages."""

from bayesmort.models.hatzopoulos_sagianou.model import HatzopoulosSagianou

__all__ = ["HatzopoulosSagianou"]
