"""Pick the n rows most worth labelling, with a proof of how close to the best they are."""

import importlib as _importlib
import typing as _typing

from cvxbmal import models, paper
from cvxbmal.api import efficiency, relax, select
from cvxbmal.constraints import budget, quota
from cvxbmal.core.errors import ConvergenceWarning, StudyWarning
from cvxbmal.core.pool import Pool
from cvxbmal.core.results import Relaxation, Selection
from cvxbmal.cvx import register_when_imported as _register_when_imported
from cvxbmal.geometry import Ellipsoid, ellipsoid
from cvxbmal.verify.harness import Check, Crosscheck, crosscheck

if _typing.TYPE_CHECKING:
    from cvxbmal import plots
    from cvxbmal.cvx.atoms import capped_simplex, information, phi
    from cvxbmal.study.evaluation import Evaluation, evaluate
    from cvxbmal.study.fitting import Fit
    from cvxbmal.study.rounds import Batch
    from cvxbmal.study.study import Study
    from cvxbmal.tables.files import read_table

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

# These names need a library that is slow to import, so each is loaded when first used.
_HOMES = {
    "capped_simplex": "cvx.atoms",
    "information": "cvx.atoms",
    "phi": "cvx.atoms",
    "plots": "plots",
    "Batch": "study.rounds",
    "Evaluation": "study.evaluation",
    "Fit": "study.fitting",
    "Study": "study.study",
    "evaluate": "study.evaluation",
    "read_table": "tables.files",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'cvxbmal' has no attribute {name!r}")
    module = _importlib.import_module(f"cvxbmal.{_HOMES[name]}")
    return module if name == _HOMES[name] else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_register_when_imported()
