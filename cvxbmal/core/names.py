"""The names that a user chooses among. They stand apart so that `--help` can list them without loading NumPy."""

REGRESSIONS = ("linear", "logistic", "probit", "cloglog", "poisson", "gamma", "ordinal", "multinomial")
FAMILIES = (*REGRESSIONS, "mean")
SCOPES = ("population", "table")
LINKS = ("logit", "probit", "cloglog", "loglog", "cauchit")
