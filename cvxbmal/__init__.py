"""Pick the n rows most worth labelling, with a proof of how close to the best they are."""

import importlib as _importlib
import typing as _typing

from cvxbmal.cvx import register_when_imported as _register_when_imported

if _typing.TYPE_CHECKING:
    from cvxbmal import models, paper, plots
    from cvxbmal.api import efficiency, relax, select
    from cvxbmal.constraints import budget, quota
    from cvxbmal.core.errors import ConvergenceWarning, StudyWarning
    from cvxbmal.core.pools.pool import Pool
    from cvxbmal.core.results import Relaxation, Selection
    from cvxbmal.cvx.atoms import capped_simplex, information, phi
    from cvxbmal.geometry import Ellipsoid, ellipsoid
    from cvxbmal.study.candidates.grid import grid
    from cvxbmal.study.estimation.fit import Fit
    from cvxbmal.study.evaluation import Evaluation, evaluate
    from cvxbmal.study.selection.batch import Batch
    from cvxbmal.study.study import Study
    from cvxbmal.tables.files import read_table
    from cvxbmal.verify.harness import Check, Crosscheck, crosscheck

__all__ = [
    "Batch",
    "Check",
    "ConvergenceWarning",
    "Crosscheck",
    "Ellipsoid",
    "Evaluation",
    "Fit",
    "Pool",
    "Relaxation",
    "Selection",
    "Study",
    "StudyWarning",
    "budget",
    "capped_simplex",
    "crosscheck",
    "efficiency",
    "ellipsoid",
    "evaluate",
    "grid",
    "information",
    "models",
    "paper",
    "phi",
    "plots",
    "quota",
    "read_table",
    "relax",
    "select",
]
__version__ = "0.1.0"

# Each name is loaded when first used, so that a program or a command waits only for the libraries that it needs.
_HOMES = {
    "cvxbmal.api": ("efficiency", "relax", "select"),
    "cvxbmal.constraints": ("budget", "quota"),
    "cvxbmal.core.errors": ("ConvergenceWarning", "StudyWarning"),
    "cvxbmal.core.pools.pool": ("Pool",),
    "cvxbmal.core.results": ("Relaxation", "Selection"),
    "cvxbmal.cvx.atoms": ("capped_simplex", "information", "phi"),
    "cvxbmal.geometry": ("Ellipsoid", "ellipsoid"),
    "cvxbmal.study.candidates.grid": ("grid",),
    "cvxbmal.study.evaluation": ("Evaluation", "evaluate"),
    "cvxbmal.study.estimation.fit": ("Fit",),
    "cvxbmal.study.selection.batch": ("Batch",),
    "cvxbmal.study.study": ("Study",),
    "cvxbmal.tables.files": ("read_table",),
    "cvxbmal.verify.harness": ("Check", "Crosscheck", "crosscheck"),
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'cvxbmal' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    if home is None:
        return _importlib.import_module(f"cvxbmal.{name}")
    return globals().setdefault(name, getattr(_importlib.import_module(home), name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_register_when_imported()
