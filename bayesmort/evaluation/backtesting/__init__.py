"""Forecasts made from past origins, scored on the years that followed."""

from bayesmort.evaluation.backtesting.result import Backtest
from bayesmort.evaluation.backtesting.run import backtest
from bayesmort.evaluation.backtesting.significance import RankTest

__all__ = ["Backtest", "RankTest", "backtest"]
