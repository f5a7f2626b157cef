"""Reading CVXPY's trees as numbers: coefficients, matrices, criteria and bounds."""
