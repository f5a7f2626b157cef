"""What defines a study, apart from its table and its labels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from cvxbmal.core.arrays import positive_number
from cvxbmal.core.errors import InputError, suggest
from cvxbmal.core.names import FAMILIES, SCOPES
from cvxbmal.models.links import link_named
from cvxbmal.study.sample.responses import Level, checked_levels

Names = str | Sequence[str] | None


@dataclass(frozen=True)
class Settings:
    """The arguments of `Study`, checked as far as they can be without the table.

    Attributes:
        keep_case: Whether categories that differ only by case are different.
        standardize: Whether any ridge is on the standardised terms, unless a call says otherwise.
        robust: Whether batches are robust, unless a call says otherwise.
        source: The batch file that they came from, if they did. Its formula is then not trusted.
    """

    formula: str | None = None
    family: str = "linear"
    link: str | None = None
    levels: tuple[Level, ...] | None = None
    exclude: tuple[str, ...] = ()
    assist: tuple[str, ...] = ()
    ridge: float = 0.0
    about: str = "population"
    costly: tuple[str, ...] = ()
    cluster: str | None = None
    probabilities: str | None = None
    keep_case: bool = False
    standardize: bool = True
    robust: bool = False
    source: str | None = None

    @staticmethod
    def of(
        formula: str | None = None,
        family: str = "linear",
        *,
        link: str | None = None,
        levels: Sequence[object] | None = None,
        exclude: Names = (),
        assist: Names = None,
        ridge: float | None = None,
        about: str = "population",
        costly: Names = None,
        cluster: str | None = None,
        probabilities: str | None = None,
        keep_case: bool = False,
    ) -> "Settings":
        name = str(family).lower()
        if name not in FAMILIES:
            raise InputError(f"Unknown family {family!r}. {suggest(name, FAMILIES)}")
        if link is not None and name != "ordinal":
            raise InputError(f"Only the ordinal family takes a link: leave it out for {name}.")
        if name == "mean" and ridge:
            raise InputError("The mean family gives each group's own mean, which a ridge would shrink: leave it out.")
        if str(about).lower() not in SCOPES:
            raise InputError(f"about must be 'population' or 'table', not {about!r}.")
        link_named(link or "logit")
        listed, cased = (None, False) if levels is None else checked_levels(levels, name)
        return Settings(
            formula,
            name,
            link,
            listed,
            (exclude,) if isinstance(exclude, str) else tuple(() if exclude is None else exclude),
            _columns(assist, "assist"),
            0.0 if ridge is None or ridge == 0 else positive_number(ridge, "ridge"),
            str(about).lower(),
            _columns(costly, "costly"),
            _column(cluster, "cluster"),
            _column(probabilities, "probabilities"),
            keep_case or cased,
        )


def _columns(names: Names, argument: str) -> tuple[str, ...]:
    listed = [] if names is None else list(names) if isinstance(names, Iterable) else [names]
    listed = [names] if isinstance(names, str) else listed
    if not all(isinstance(name, str) for name in listed) or hasattr(names, "iloc"):
        raise InputError(f"{argument} must be the names of columns of the table: add the values to it as a column.")
    return tuple(dict.fromkeys(listed))


def _column(name: object, argument: str) -> str | None:
    if not isinstance(name, str | None):
        raise InputError(f"{argument} must be the name of one column of the table: add the values to it as a column.")
    return name
