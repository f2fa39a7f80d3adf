"""Pieces that several families of models use."""
