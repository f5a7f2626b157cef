"""`Study`: from a table and a formula, through rounds of labels, to a fit. Each folder uses only those below it."""
