"""Gaussian terms. One list of them gives a model's density, graph, forecast and equations.

`term` says what a term is, and is the place to start reading.
"""
