"""A primal-dual barrier method that finds the weights and the aims' multipliers together.

Each group has a ceiling t ≥ f_j, which is set to its best at every point, so no step is cut short by a curved bound.
The bounded aims are one more group, with an aim that is always about 0, and their ceiling is charged a penalty. The
penalty rises until they are met or refuted. So any nonsingular weights will do for a start.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.linalg.information import flat, transform
from cvxbmal.core.monitor import Monitor
from cvxbmal.solvers.aims.box import Box, Move
from cvxbmal.solvers.aims.program import BOUNDED, FEASIBLE, Dual
from cvxbmal.solvers.aims.restricted import Point, Restricted, narrowed
from cvxbmal.solvers.aims.terms import Cone, Curvature, Slack

# These only tune speed: the gap is that of the certificate.
# The path is left after so many steps, or after so many in a row at the last barrier that gain nothing.
_MOST_STEPS, _MOST_IDLE = 400, 8
# A point is centred once a step promises less than this share of the barrier's gap. The barrier then falls so far.
_CENTRED, _BARRIER_FALL = 0.5, 10.0
# It stops where it alone leaves this share of `tol`.
_LEAST_BARRIER = 0.3
# The aims' barriers together weigh this share of the rows'. So do the cones'. That leaves room for a step's error.
_AIMS_SHARE = 1.0
# A first barrier is too low if a step promises this multiple of its gap.
_LOST = 100.0
# The penalty rises by this factor, where a step promises less than the second share, up to this multiple of the size.
_PENALTY_RISE, _SETTLED, _MOST_PENALTY = 10.0, 0.1, 1e14
# A step goes this share of the way to a bound, and the second of that to a cone's. It is halved so many times at most.
_TO_BOUND, _TO_CONE, _MOST_HALVINGS = 0.99, 0.9, 30
# It must deliver this share of what it promises, less the rounding noise in the merit.
_ARMIJO, _NOISE = 1e-3, 1e-13
# The merit counts a missed limit at so many times its charge.
_DEBT = 10.0
# A multiplier is kept above this fraction of its value on the central path.
_LEAST_MULTIPLIER = 1e-2
# A step has at most so many correctors, and then so many tries. They aim at a step so many times longer, and so much
# more, with products within the last factor of the barrier.
_CORRECTORS, _CORRECTED_TRIES, _LONGER, _MORE, _NEAR = 3, 2, 1.5, 0.3, 5.0


@dataclass(frozen=True)
class Found:
    """Weights for the rows of a `Restricted`, with each aim there, and the dual and its scores.

    Attributes:
        size: That of the objective's terms, which the gap is a share of.
        gap: On these rows, within their working caps. It is infinite unless the weights meet every bound and limit.
    """

    u: Floats
    aims: Floats
    dual: Dual
    scores: Floats
    size: float
    gap: float
    steps: int = 0


@dataclass(frozen=True)
class _State:
    """The `box` holds each cone's τ, and then the weights.

    Attributes:
        room: How far each aim is below its group's ceiling. The last is the aim that is always about 0.
    """

    box: Box
    point: Point
    slacks: list[Slack]
    ceilings: Floats
    room: Floats


class Path:
    """The central path from the weights u, where the objective's terms have this `size`, and a share `gap` is left."""

    def __init__(self, sub: Restricted, u: Floats, caps: Floats, size: float, gap: float, penalty: float) -> None:
        self._sub, self._caps, self._size, program = sub, caps, size, sub.program
        self._first, count = len(sub.cones), program.groups.max() + 1
        self._groups = np.append(np.where(program.groups == BOUNDED, count, program.groups), count)
        self._members = [np.flatnonzero(self._groups == group) for group in range(count + 1)]
        self._stakes = np.append(np.ones(count), penalty)
        if (point := sub.at(u)) is None or (full := sub.at(caps)) is None:
            raise np.linalg.LinAlgError("The starting weights are singular.")
        self._weight = max(1.0, _AIMS_SHARE * len(u) / len(self._groups))
        self._count = len(u) + self._weight * len(self._groups) + sub.C.shape[1]
        sides = sum(cone.K.shape[1] for cone in sub.cones)
        self._cone_weight = max(1.0, _AIMS_SHARE * len(u) / max(sides, 1))
        self._count += self._cone_weight * sides
        self._mu = (gap * size + penalty * max(program.miss(sub.aims(point)), 0.0) / _BARRIER_FALL) / self._count
        taus = [cone.least_information(point.matrices[cone.matrix]) * (1 - min(gap, 1.0) / 4) for cone in sub.cones]
        tops = [4 * cone.least_information(full.matrices[cone.matrix]) for cone in sub.cones]
        z, C = np.append(taus, u), np.vstack([np.zeros((len(taus), sub.C.shape[1])), sub.C])
        state = self._state_at(Box.around(z, np.append(tops, caps), C, *program.sides, min(gap, 1.0) / 10, self._mu))
        assert state is not None
        self._state, self._multipliers = state, self._central(state)
        self._roots = [slack.central(self._cone_weight * self._mu) for slack in state.slacks]

    def _central(self, state: _State) -> Floats:
        return self._weight * self._mu / state.room

    def _state_at(self, box: Box) -> _State | None:
        if (point := self._sub.at(box.z[self._first :])) is None:
            return None
        aims, slacks = np.append(point.smooth, FEASIBLE / 2), []
        for cone, tau in zip(self._sub.cones, box.z, strict=False):
            if (slack := cone.slack(point.matrices[cone.matrix], tau)) is None:
                return None
            aims[cone.aims] += cone.cost.at(-math.log(tau))
            slacks.append(slack)
        ceilings, room = np.empty(len(self._members)), np.empty(len(aims))
        for group, members in enumerate(self._members):
            below = (top := aims[members].max()) - aims[members]
            above = _height(below, self._weight * self._mu / self._stakes[group])
            ceilings[group], room[members] = top + above, below + above
        return _State(box, point, slacks, ceilings, room)

    def _merit(self, state: _State) -> float:
        logs = (
            self._weight * np.log(state.room).sum()
            + np.log(state.box.slacks).sum()
            + self._cone_weight * sum(s.log_det for s in state.slacks)
        )
        return float(self._stakes @ state.ceilings - self._mu * logs)

    def solved(self, tol: float, monitor: Monitor) -> Found:
        """Return the best point, once its gap is within `tol`, or else a dual that refutes the bounds on these rows."""
        best, idle, program = None, 0, self._sub.program
        for steps in range(1, _MOST_STEPS + 1):
            newton = _Newton(self._sub, self._state, self._groups, self._multipliers, self._roots)
            step = self._step(newton)
            left, is_last = self._count * self._mu, self._count * self._mu < tol * self._size
            is_centred = step.gain < _CENTRED * left and self._state.box.is_within
            if best is None and step.gain > _LOST * left:  # the start was worse than it seemed
                self._mu = step.gain / self._count / _BARRIER_FALL
                step = self._step(newton)
            if is_centred or is_last:
                found = self._found()
                self._size, miss = found.size, program.miss(found.aims)
                idle = idle + is_last if best is not None and found.gap >= 0.9 * best.gap else 0
                best = found if best is None or found.gap <= best.gap else best
                if found.gap <= tol:
                    break
            if is_centred and miss > FEASIBLE and (is_last or self._stakes[-1] * miss > left):
                refutation = self._found(refutes=True)
                if program.bound(refutation.dual, refutation.scores, self._caps) > 0:
                    return replace(refutation, steps=steps)
                if self._multipliers[-1] < self._stakes[-1] / 2 and step.gain < _SETTLED * left:
                    if self._stakes[-1] > _MOST_PENALTY * self._size:
                        break
                    self._penalise(miss)
                    idle = 0
                    continue
            elif is_centred:
                least = _LEAST_BARRIER * tol * self._size / self._count / (1 + idle)
                self._mu = min(self._mu, max(least, self._mu / _BARRIER_FALL))
                step = self._step(newton)
            if monitor.out_of_time or (idle := idle + (not self._advanced(newton, step))) > _MOST_IDLE:
                break
        last = self._found()
        return replace(last if best is None or last.gap <= best.gap else best, steps=steps)

    def _step(self, newton: "_Newton", aim: Floats | None = None) -> "_Step":
        mu = self._mu
        return newton.step(mu if aim is None else aim, self._cone_weight * mu, self._central(self._state), self._stakes)

    def _penalise(self, miss: float) -> None:
        self._stakes[-1] *= _PENALTY_RISE
        self._mu = max(self._mu, self._stakes[-1] * miss / _BARRIER_FALL / self._count)
        self._state = self._state_at(self._state.box) or self._state
        self._multipliers[self._members[-1]] = self._central(self._state)[self._members[-1]]

    def _found(self, refutes: bool = False) -> Found:
        sub, point, program = self._sub, self._state.point, self._sub.program
        dual, scores, size = sub.dual(point, self._multipliers[:-1], self._state.box.charges, self._roots, refutes)
        aims, gap = sub.aims(point), math.inf
        if not refutes and program.miss(aims) <= FEASIBLE and self._state.box.is_within:
            value = program.value(aims)
            gap = (value - program.bound(dual, scores, self._caps, value, sub.rows)) / size
        return Found(point.u, aims, dual, scores, size, gap)

    def _advanced(self, newton: "_Newton", plain: "_Step") -> bool:
        """Gondzio's correctors bring back the products that a longer step would leave far from the barrier."""
        box, mu, step, aim = self._state.box, self._mu, plain, np.array(self._mu)
        for _ in range(_CORRECTORS):
            if max(step.falls) <= 1:
                break
            ahead = box.moved(step.move, *(min(1.0, _LONGER / max(fall, 1.0) + _MORE) for fall in step.falls))
            products = ahead.slacks * ahead.multipliers
            aim = aim + np.maximum(np.clip(products, mu / _NEAR, mu * _NEAR) - products, -_NEAR * mu)
            if sum((other := self._step(newton, aim)).falls) > sum(step.falls):
                break
            step = replace(other, gain=plain.gain)
        return (step is not plain and self._take(step, _CORRECTED_TRIES)) or self._take(plain)

    def _take(self, step: "_Step", tries: int = _MOST_HALVINGS) -> bool:
        """Search along the step, and say whether any of it was taken."""
        state, mu, before = self._state, self._mu, self._merit(self._state)
        length, dual = (_TO_BOUND / max(_TO_BOUND, fall) for fall in step.falls)
        noise = _NOISE * (abs(before) + self._size + self._stakes[-1] * (len(self._members[-1]) > 1))
        for _ in range(tries):
            trial = self._state_at(state.box.moved(step.move, length, dual))
            if trial and self._merit(trial) <= before + length * (_DEBT * step.move.debt - _ARMIJO * step.gain) + noise:
                break
            length /= 2
        else:
            return False
        box = replace(trial.box, multipliers=_near(trial.box.multipliers, mu / trial.box.slacks))
        self._state = replace(trial, box=box)
        self._multipliers = _near(self._multipliers + dual * step.multipliers, self._central(trial))
        self._roots = [
            B @ np.linalg.cholesky(np.eye(len(B)) + dual * dZ) for B, dZ in zip(self._roots, step.cones, strict=True)
        ]
        return True


def _near(multipliers: Floats, central: Floats) -> Floats:
    return np.maximum(multipliers, _LEAST_MULTIPLIER * central)


def _height(below: Floats, least: float) -> float:
    """Return the x at which Σ least / (x + below) = 1. Its reciprocal is concave, so Newton's method rises to it."""
    x = least
    while len(below) > 1:
        shares = least / (x + below)
        if (total := float(shares.sum())) < 1 + 1e-6:
            break
        x += least * total * (total - 1) / float(shares @ shares)
    return x


@dataclass(frozen=True)
class _Step:
    """The changes in the weights and their multipliers, in the aims' multipliers, and in each cone's.

    Attributes:
        falls: The most share of any slack, and of any multiplier, that the whole step would use up.
    """

    move: Move
    multipliers: Floats
    cones: list[Floats]
    gain: float
    falls: tuple[float, float]


class _Newton:
    """Newton's equations at one state, with the ceilings and all multipliers eliminated.

    The Hessian is that of Σ λ_j f_j, plus the covariance of the aims' gradients within each group, each weighed by its
    λ over its room. They are assembled in few coordinates, which `_spread` maps to the variables.
    """

    def __init__(self, sub: Restricted, state: _State, groups: Ints, multipliers: Floats, roots: list[Floats]) -> None:
        self._sub, self._state, self._groups, self._multipliers, self._roots = sub, state, groups, multipliers, roots
        probes, mixes = sub.probes(state.point)
        first, m = len(sub.cones), len(sub.rows)
        if mixes is None:
            self._map, spans = None, [slice(first, first + m)] * len(probes)
            gradients = np.zeros((first + m, len(groups)))
            gradients[first:, sub.priced] = sub.prices.T
        else:
            self._map, ends = np.hstack([*mixes, sub.prices.T]), np.cumsum([first, *map(len, probes)])
            spans = list(map(slice, ends[:-1], ends[1:]))
            gradients = np.zeros((ends[-1] + len(sub.priced), len(groups)))
            gradients[ends[-1] + np.arange(len(sub.priced)), sub.priced] = 1.0
        self._first, self._pull, blocks = first, np.zeros(len(gradients)), []

        curvatures: list[Curvature] = []

        def add(places: slice | Ints, features: Floats) -> None:
            blocks.append(block := np.zeros((len(gradients), min(features.shape))))
            block[places] = narrowed(features)

        for term in sub.terms:
            if not isinstance(term, Cone):
                own, found, features = term.derivatives(
                    state.point.matrices[term.matrix], probes[term.matrix], multipliers
                )
                curvatures += found * sub.by_products
                features = features if sub.by_products else np.hstack([features, *(each.features for each in found)])
                gradients[spans[term.matrix], term.aims] += own
                add(spans[term.matrix], features)
        for place, (cone, slack, B) in enumerate(zip(sub.cones, state.slacks, roots, strict=True)):
            tau, places = state.box.z[place], np.r_[spans[cone.matrix], place]
            gradients[place, cone.aims] -= (slope := cone.cost.slope(-math.log(tau)) / tau)
            add(places[-1:], np.sqrt([(1 + cone.cost.degree) * multipliers[cone.aims] * slope / tau]))
            pull, features = slack.derivatives(probes[cone.matrix], B)
            self._pull[places] += pull
            add(places, features)

        self._weights = multipliers / state.room
        self._totals = np.bincount(groups, self._weights)
        shares = (groups[:, None] == np.arange(len(self._totals))) * (self._weights / self._totals[groups])[:, None]
        self._gradients, self._centred = gradients, gradients - (gradients @ shares)[:, groups]
        features = np.hstack([*blocks, (self._centred * np.sqrt(self._weights))[:, np.bincount(groups)[groups] > 1]])
        self._solve = state.box.newton_system(self._spread(narrowed(features)), curvatures)

    def _spread(self, x: Floats) -> Floats:
        return x if self._map is None else np.concatenate([x[: self._first], self._map @ x[self._first :]])

    def step(self, aim: Floats | float, mu: float, central: Floats, stakes: Floats) -> _Step:
        """The box aims at the products `aim`, the cones at `mu`, and the aims at the multipliers `central`."""
        state, groups, first = self._state, self._groups, self._first
        excess = np.bincount(groups, central) - stakes
        wanted = central - self._weights * (excess / self._totals)[groups]
        inner = self._solve(self._spread(mu * self._pull - self._gradients @ wanted), aim)
        move = inner.z if self._map is None else np.append(inner.z[:first], inner.z[first:] @ self._map)
        change = wanted + self._weights * (move @ self._centred) - self._multipliers
        primal, cones = float((-inner.slacks / state.box.slacks).max()), []
        dual = max(
            float((-inner.multipliers / state.box.multipliers).max()), float((-change / self._multipliers).max())
        )
        for cone, slack, B, rise in zip(self._sub.cones, state.slacks, self._roots, inner.z, strict=False):
            Y = transform(self._sub.factors[cone.matrix], slack.M.W)
            dZ, *falls = slack.step(flat(Y * inner.z[first:, None, None]).T @ flat(Y), rise, B, mu)
            primal, dual = max(primal, falls[0] / _TO_CONE), max(dual, falls[1] / _TO_CONE)
            cones.append(dZ)
        return _Step(inner, change, cones, inner.gain + float(excess**2 @ (1 / self._totals)), (primal, dual))
