"""Lam and Wang's mixed-effects model, with Gaussian processes over ages and cohorts."""

from bayesmort.models.mixed_effects.model import MixedEffectsGP

__all__ = ["MixedEffectsGP"]
