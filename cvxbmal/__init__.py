"""Pick the n rows most worth labelling, with a proof of how close to the best they are."""

from cvxbmal.api import efficiency, relax, select
from cvxbmal.core.errors import ConvergenceWarning
from cvxbmal.core.pool import Pool
from cvxbmal.core.results import Relaxation, Selection

__all__ = ["ConvergenceWarning", "Pool", "Relaxation", "Selection", "efficiency", "relax", "select"]
__version__ = "0.1.0"
