"""The names that a user chooses among. They stand apart so that `--help` can list them without loading NumPy."""

FAMILIES = ("linear", "logistic", "probit", "cloglog", "poisson", "gamma", "ordinal", "multinomial")
LINKS = ("logit", "probit", "cloglog", "loglog", "cauchit")
