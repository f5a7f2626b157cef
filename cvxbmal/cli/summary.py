"""Results in plain words."""

from cvxbmal.cli.terminal import at_least
from cvxbmal.core.criteria import parse_criterion
from cvxbmal.core.errors import counted, listing

_AIMS = {
    "D": "the smallest joint confidence region",
    "A": "the smallest average variance",
    "E": "the smallest variance in the worst direction",
    "I": "the smallest average variance of prediction",
}


def aim_line(criterion: str | float, targets: list[str]) -> str:
    name, _ = parse_criterion(criterion)
    aim = _AIMS.get(name, "the smallest power mean of the variances")
    return f"Aim:        criterion {name}, {aim}" + (f" for {listing(targets)}" if targets else "")


def model_line(family: str, names: list[str]) -> str:
    return f"Model:      {family}, {counted(len(names), 'parameter')}: {listing(names, most=4)}"


def efficiency_lines(efficiency: float, n: int, k: int) -> list[str]:
    if efficiency == 0:
        return ["Efficiency: 0. These rows cannot identify the model."]
    lines = [f"Efficiency: at least {at_least(efficiency)} of the best possible {counted(n, 'row')} (certified)"]
    if efficiency < 0.99 and n < 5 * k:
        lines.append("            With so few rows per parameter the proof is loose: the truth may be much higher.")
    return lines


def worth_line(worth: float, n: int) -> str:
    return f"Worth:      about {worth:,.0f} random rows ({worth / n:.1f} times as many), if the model holds"
