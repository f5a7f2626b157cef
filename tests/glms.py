"""statsmodels' family for each of ours that it has."""

import statsmodels.api as sm

LINKS = sm.families.links
GLMS = {
    "linear": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "probit": sm.families.Binomial(LINKS.Probit()),
    "cloglog": sm.families.Binomial(LINKS.CLogLog()),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LINKS.Log()),
}
