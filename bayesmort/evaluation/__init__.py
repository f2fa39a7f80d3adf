"""Criteria, residuals, bootstraps, backtests, scores and tests."""
