"""Choose 300 of 200,000 patients, with at least 50 from each site and a budget, and see what the limits cost."""

import numpy as np
import pandas as pd

import cvxbmal as bm

rng, size = np.random.default_rng(0), 200_000
site = rng.choice(["city", "coast", "hills", "island"], size, p=[0.7, 0.2, 0.09, 0.01])
age, dose = rng.normal(55, 13, size), rng.gamma(4, 5, size)
cost = rng.lognormal(3, 0.6, size) * np.where(site == "island", 4, 1) * np.where(age > 75, 2, 1)
X = np.column_stack([np.ones(size), age, dose])

free = bm.select(X, 300)
limited = bm.select(X, 300, constraints=[bm.quota(site, at_least=50), bm.budget(cost, 5000)])
for name, chosen in (("No limits", free), ("Limits", limited)):
    counts = pd.Series(site[chosen.indices]).value_counts().sort_index().to_dict()
    print(f"{name}: cost {cost[chosen.indices].sum():,.0f}, {counts}, efficiency {chosen.efficiency:.6f}")

*by_site, by_money = limited.relaxation.shadow_prices
print(f"The limits cost {1 - free.value / limited.value:.0%} of the precision.")
print(f"100 more to spend would gain {100 * by_money:.2%}, and one row fewer from the island {by_site[3]:.2%}.")
