"""Rollfolio: a backtester for portfolios with many assets and short histories.

The modules beside this file are the basics that all of its packages share.
"""

from rollfolio.notices import Notice

__all__ = ["Notice"]
