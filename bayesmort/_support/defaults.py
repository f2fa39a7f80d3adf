"""Defaults that give way to what suits the data."""


class Unstated(str):
    """A default that can be told from the same text when the user writes it."""

    __slots__ = ()
