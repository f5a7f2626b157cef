"""People's labels as the response, and a model's as the assistant: python examples/politeness.py politeness.csv

docs/development.md says where the data is published. People labelled all 5,480 requests, so the right answer is known,
but each study here looks at only 500 of their labels.
"""

import sys
import warnings

import pandas as pd

import cvxbmal as bm

FORMULA = "polite ~ f3 + f10"

warnings.simplefilter("ignore", bm.StudyWarning)  # a small pilot may need a penalised fit, which does no harm here
table = pd.read_csv(sys.argv[1])
people = table["polite"]
found = {"all 5,480 labels": bm.Study(table, FORMULA, "logistic").fit()}

for name, assist in {"500, robust": None, "500, assisted": ["llm_label", "llm_confidence"]}.items():
    study = bm.Study(table.drop(columns="polite"), FORMULA, "logistic", assist=assist)
    pilot = study.pilot(150)
    study = study.label(pilot, people.iloc[pilot.indices])
    batch = study.select(350, "A", robust=True)
    found[name] = study.label(batch, people.iloc[batch.indices]).fit()

found["the model's labels alone"] = bm.Study(
    table, "llm_label ~ f3 + f10", "logistic", levels=["impolite", "polite"]
).fit()
for name, fit in found.items():
    terms = zip(fit.coefficients.items(), fit.standard_errors, strict=True)
    print(f"{name:<25}", *(f"{term} {value:6.2f} ± {error:.2f}  " for (term, value), error in terms))
print("", *found["500, assisted"].notes, sep="\n")
