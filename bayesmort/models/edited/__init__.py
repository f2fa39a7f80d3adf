"""A model whose latent graph a user's function has changed."""

from bayesmort.models.edited.model import Edited

__all__ = ["Edited"]
