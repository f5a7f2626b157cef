"""A two-phase study: python examples/two_phase.py nhanes-gout.csv

Everyone in the cohort has said whether they have gout. Suppose that uric acid takes an assay, and the budget is for
1,000 of the 18,838. The survey assayed them all, so the result can be compared with the whole cohort's.
"""

import sys

import pandas as pd

import cvxbmal as bm

cohort = pd.read_csv(sys.argv[1])
assays = cohort.pop("uric_acid")
formula = "gout ~ I(uric_acid / 100) + age + waist"

# Phase one is all that is known. Blood urea is on file, and says something of uric acid.
study = bm.Study(cohort, formula, "logistic", costly="uric_acid", assist="blood_urea_nitrogen")
for n in (300, 700):  # with no assay yet, the first batch is about half cases and half controls
    batch = study.select(n, "A", robust=True)
    print(f"{cohort['gout'].iloc[batch.indices].sum()} of these {n} have gout.")
    study = study.label(batch, assays.iloc[batch.indices].to_frame())
fit = study.fit()

whole = cohort.assign(uric_acid=assays)
fits = {
    "1,000 chosen assays": fit,
    "1,000 random assays, alone": bm.Study(whole.sample(1000, random_state=0), formula, "logistic").fit(),
    "All 18,838": bm.Study(whole, formula, "logistic").fit(),
}
print(pd.concat({name: each.to_frame().iloc[1:, :2] for name, each in fits.items()}).round(4))
print(*fit.notes, sep="\n")
