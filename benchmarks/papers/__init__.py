"""A module for each paper, with its COUNTRIES and the PARTS that benchmarks/paper.py runs."""
