"""Fits, forecasts and their storage."""
