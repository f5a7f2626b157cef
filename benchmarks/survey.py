"""A stratified sample, beside R's survey package: python benchmarks/survey.py DATA. It needs Rscript and `survey`."""

import io
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Report

import cvxbmal as bm

FORMULA = "gout ~ uric_acid + age + waist"
SCRIPT = f"""
suppressMessages(library(survey))
rows <- read.csv(commandArgs(TRUE)[1])
fitted <- function(strata) svyglm({FORMULA}, svydesign(~1, ~p, strata, data = rows), family = quasibinomial())
with <- fitted(~stratum)
write.csv(data.frame(estimate = coef(with), strata = SE(with), none = SE(fitted(NULL))))
"""

table = pd.read_csv(Path(sys.argv[1]) / "nhanes-gout.csv")
table["stratum"] = 1 * (table["age"] >= 60) + 2 * (table["uric_acid"] > 420)
rows = table.groupby("stratum").sample(500, random_state=0).index
table["p"] = 500 / table["stratum"].map(table["stratum"].value_counts())
ours = bm.Study(table.assign(gout=table["gout"][rows]), FORMULA, "logistic", probabilities="p").fit()
with tempfile.TemporaryDirectory() as folder:
    table.loc[rows].to_csv(path := Path(folder) / "sample.csv")
    printed = subprocess.run(["Rscript", "-e", SCRIPT, path], capture_output=True, check=True, text=True).stdout
theirs, report = pd.read_csv(io.StringIO(printed)), Report()
apart = np.abs(ours.coefficients.to_numpy() / theirs["estimate"] - 1).max()
report.row("Estimates, largest relative difference", f"{apart:.1e}", "1e-5", apart < 1e-5)
for column, name in (("strata", "with its strata"), ("none", "with weights alone")):
    ratios = ours.standard_errors.to_numpy() / theirs[column]
    report.row(f"Our standard errors over survey's, {name}", f"{ratios.min():.3f} to {ratios.max():.3f}")
report.exit()
