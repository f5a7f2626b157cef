"""The old home of these names."""

from cvxbmal.core.pools.pool import ScenarioPool, parts_of, require_one_model

__all__ = ["ScenarioPool", "parts_of", "require_one_model"]
