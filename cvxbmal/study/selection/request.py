"""What is asked of one batch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxbmal.core.arrays import Floats, positive_number, whole_number
from cvxbmal.core.criteria.kiefer import parse_criterion
from cvxbmal.core.errors import InputError, listing
from cvxbmal.core.feasible.limits import Constraints, Limits
from cvxbmal.study.fitting.targets import Target


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `Study.select`.

    Attributes:
        n: None if a margin or a budget is to decide it.
        kind: "pilot", "optimal" or "robust".
        cost: Of each row of the table.
        existing: The model matrix of runs already made.
        tol: The relative gap to which an optimal batch's relaxation is solved, if not the default.
    """

    n: int | None = 1
    kind: str = "optimal"
    criterion: str | float = "D"
    target: Target = None
    standardize: bool = True
    coefficients: Any = None
    uncertain: bool = False
    constraints: "Constraints | Limits" = ()
    margin: Any = None
    cost: Floats | None = None
    sd: float | None = None
    repeats: Any = 1
    existing: Floats | None = None
    exact: bool = False
    tol: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.n is not None:
            object.__setattr__(self, "n", whole_number(self.n, "n", 1))
        if self.margin is not None and self.n is not None:
            raise InputError("A margin takes the place of n, and decides the batch's size: leave out one of them.")
        if self.margin is not None and self.kind == "pilot":
            raise InputError("A pilot takes a size or a budget. For a margin, choose an optimal or a robust batch.")
        if self.sd is not None:
            object.__setattr__(self, "sd", positive_number(self.sd, "sd"))
        object.__setattr__(self, "seed", whole_number(self.seed, "seed", 0))
        parse_criterion(self.criterion)
        if self.uncertain and self.coefficients is not None:
            raise InputError("uncertain draws its own guesses from the fit: leave it out, or leave out coefficients.")
        if self.kind != "optimal" and self.only_for_optimal:
            raise InputError(
                f"A {self.kind} batch is drawn at random, and each of its rows stands once for others in the table. So "
                f"it cannot take {self.only_for_optimal}: leave that out, or choose an optimal batch."
            )

    @property
    def only_for_optimal(self) -> str:
        """Those of its options that only an optimal batch can honour, in words."""
        asked = {
            "repeats": np.any(np.asarray(self.repeats) != 1),
            "existing runs": self.existing is not None,
            "an exact search": self.exact,
        }
        return listing([name for name, given in asked.items() if given])
