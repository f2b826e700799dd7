"""
A financial series: do large losses cluster?
============================================

These are real data: twenty years of daily closing values of the S&P 500 and the NASDAQ Composite,
as they come with the package ``arch``.
"""

import pandas as pd
from arch.data import nasdaq, sp500

import extremofit as xf

prices = pd.DataFrame({"S&P 500": sp500.load()["Close"], "NASDAQ": nasdaq.load()["Close"]})
returns = xf.as_field(prices["S&P 500"], transform="log-returns")

# %%
# After one of the worst 5% of days, another stays more likely than 5% for weeks. The band is what
# the same days give in a random order.
xf.permutation_test(returns, tail="lower", quantile=0.95, rng=1).plot()

# %%
# Each row is the probability of a large loss in ``second``, ``u`` days after one in ``first``.
both = xf.as_field(prices, transform="log-returns")
table = xf.cross_extremogram(both, [0, 1, 5], tail="lower")
table.pivot(index=["first", "second"], columns="u", values="rho").round(2)
