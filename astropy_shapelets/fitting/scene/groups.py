"""Fit the profiles of a few overlapping sources at once, with the sky beneath them."""

from itertools import combinations_with_replacement
from math import sqrt
from typing import NamedTuple

import numpy as np

from ...imaging.tiles import Region
from ..boxes import overlap, union, within
from ..linear.solver import scatter_of
from .limits import GAUSSIAN, Limits, draw_light, draw_profile, profile_limits
from .profile import FLUX
from .state import MODEL_ERROR, Member, Scene

# Drawing is good to this share of a source's peak, so fainter pixels count no more.
_DRAWING_ERROR = 1e-3
# Clutter counts in full wherever a source is above this share of its peak.
_EDGE = 0.005
# Products are summed in single precision; this keeps their matrix positive.
_ROUNDING = 2e-6
# A fit ends when a step would lower chi-squared by less than this, which is a third of
# any error; or by less than this share of the excess, for a source that is not smooth.
_LEAST_GAIN, _LEAST_SHARE = 0.1, 3e-4


def fit_group(scene: Scene, members: list[Member], steps: int) -> float:
    """Improve some profiles by Levenberg-Marquardt steps; all other light is held.

    Returns the fall in chi-squared, discounted where the misfit dwarfs it. The scene is
    only read: it is for the caller to `Scene.update` it.
    """
    group = _Group(scene, members)
    limits = group.limits
    first = trial = group.begin()
    values = trial.values
    matrix, gradient = group.normal_equations(trial)
    damping = 1e-3
    for _ in range(steps):
        free = ~(
            ((values <= limits.low) & (gradient < 0))
            | ((values >= limits.high) & (gradient > 0))
        )
        step, part = np.zeros(len(values)), matrix[free][:, free]
        step[free] = np.linalg.solve(
            part + np.diag(damping * part.diagonal()), gradient[free]
        )
        if step @ gradient < _LEAST_GAIN + _LEAST_SHARE * trial.misfit:
            break
        step /= max(np.max(np.abs(step) / limits.stride), 1)
        moved = group.evaluate((values + step).clip(limits.low, limits.high))
        if moved.cost < trial.cost:
            trial, values, damping = moved, moved.values, damping / 10
            matrix, gradient = group.normal_equations(trial)
        else:
            damping = max(10 * damping, 0.01)
    group.store(trial, matrix)
    return (first.cost - trial.cost) / (1 + 3 * _LEAST_SHARE * trial.misfit)


class _Trial(NamedTuple):
    values: np.ndarray
    stacks: list[np.ndarray]
    residual: np.ndarray
    misfit: float
    cost: float


class _Group:
    """The least-squares problem: each member's parameters, and then one pedestal."""

    def __init__(self, scene: Scene, members: list[Member]) -> None:
        self.scene, self.members = scene, members
        self.box = box = union([m.canvas.region for m in members])
        self.regions = [within(m.canvas.region, box) for m in members]
        self.regions.append(within(box, box))
        size = len(members[0].profile)
        self.parts = [slice(i * size, (i + 1) * size) for i in range(len(members))]
        self.parts.append(slice(-1, None))

        lights = np.array([m.light.on(box) for m in members])
        own = np.abs(lights).sum(0) + 1e-30
        others = np.abs(scene.light[box] - sum(m.all_light(box) for m in members))
        # Each pixel has the noise power on the scale of the sources that light it.
        extra = [scene.power_for(m.light.image) - scene.power for m in members]
        power = scene.power + np.tensordot(extra, np.abs(lights), 1) / own
        for member, light in zip(members, np.abs(lights), strict=True):
            power += member.clutter * np.minimum(
                light / (_EDGE * light.max() + 1e-30), 1
            )
        self.noise = power * scene.variance[box]
        self.noise += scene.power * (MODEL_ERROR * others) ** 2
        peak = np.abs(lights).max((1, 2)).min()
        doubt = np.tensordot([m.roughness for m in members], np.abs(lights), 1) ** 2
        doubt += (_DRAWING_ERROR * peak) ** 2
        self.weights = (self.noise + doubt) ** -0.5
        self.target, self.lights = scene.residual(box), lights
        rows = [row for member in members for row in profile_limits(member)]
        rows.append((0, *self._pedestal_prior(own, others), -np.inf, np.inf, np.inf))
        self.limits = Limits(*np.transpose(rows))

    def _pedestal_prior(
        self, own: np.ndarray, others: np.ndarray
    ) -> tuple[float, float]:
        """Return the width and the tails of the local level, about the scene's sky."""
        scene = self.scene
        variance = 1e-8 + (2 * MODEL_ERROR * np.average(others, weights=own)) ** 2
        if scene.unsettled:
            return sqrt(variance + own.max() ** 2), 2
        if scene.sky_doubt is None:
            return sqrt(variance), GAUSSIAN
        # Only the pixels outside the box tell of the sky without this fit.
        outside = scene.n_good - np.count_nonzero(self.weights)
        variance += scene.sky_doubt + (scene.power / outside if outside > 64 else 1e6)
        return sqrt(variance), 2

    def begin(self) -> _Trial:
        """Return the present fit, and give the members' light back to the pixels.

        On its window a profile's wings wrap around. What is given back has the same
        fault, so that only the change of a profile is drawn wrongly.
        """
        held = self.limits.tails[-1] == GAUSSIAN
        pedestal = 0 if held else self.members[0].pedestal
        values = np.r_[*(m.profile for m in self.members), pedestal]
        stacks = self._draw(values)
        self.target += self._light(values, stacks)
        return self.evaluate(values, stacks)

    def _draw(self, values: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self.members, self.parts, strict=False)
        return [draw_profile(m.canvas, values[part], True) for m, part in pairs]

    def _light(self, values: np.ndarray, stacks: list[np.ndarray]) -> np.ndarray:
        light = np.zeros(self.target.shape)
        for stack, part, region in zip(stacks, self.parts, self.regions, strict=False):
            light[region] += values[part][FLUX] * stack[FLUX]
        return light

    def evaluate(
        self, values: np.ndarray, stacks: list[np.ndarray] | None = None
    ) -> _Trial:
        """Draw the members, with their derivatives, and return the cost."""
        stacks = stacks or self._draw(values)
        residual = self.target - values[-1] - self._light(values, stacks)
        residual *= self.weights
        chi2 = float(np.vdot(residual, residual))
        return _Trial(
            values,
            stacks,
            residual,
            max(chi2 - residual.size, 0),
            chi2 + self.limits.cost(values),
        )

    def _columns(self, trial: _Trial, weights: np.ndarray) -> list[np.ndarray]:
        weights = weights.astype(np.float32)
        pairs = zip(trial.stacks, self.regions, strict=False)
        return [*(stack * weights[region] for stack, region in pairs), weights[None]]

    def _gram(self, trial: _Trial, columns: list[np.ndarray]) -> np.ndarray:
        """Return the products of the columns, with the priors' on the diagonal."""
        matrix = np.zeros((len(trial.values),) * 2)
        for i, j in combinations_with_replacement(range(len(columns)), 2):
            if shared := overlap(self.regions[i], self.regions[j]):
                first = _flat(columns[i], shared[0])
                block = first @ (first if i == j else _flat(columns[j], shared[1])).T
                matrix[self.parts[i], self.parts[j]] = block
                matrix[self.parts[j], self.parts[i]] = block.T
        rounding = _ROUNDING * matrix.diagonal()
        return matrix + np.diag(self.limits.precision(trial.values) + rounding)

    def normal_equations(self, trial: _Trial) -> tuple[np.ndarray, np.ndarray]:
        """Return half the cost's curvature, and half its downhill gradient."""
        columns = self._columns(trial, self.weights)
        pull = [
            block.reshape(len(block), -1)
            @ trial.residual[region].astype(block.dtype).ravel()
            for block, region in zip(columns, self.regions, strict=True)
        ]
        offset = trial.values - self.limits.mean
        prior = self.limits.precision(trial.values) * offset
        return self._gram(trial, columns), np.concatenate(pull) - prior

    def _roughness(self, trial: _Trial, light: np.ndarray) -> float:
        """Return twice the residuals' share of a source's light, where that shows."""
        bright = (MODEL_ERROR * light) ** 2 > 4 * self.noise
        bright &= np.abs(light) > 0.1 * np.abs(light).max()
        if bright.sum() < 6:
            return MODEL_ERROR
        shares = trial.residual[bright] / (self.weights * light)[bright]
        return float(
            np.clip(2 * np.sqrt(np.mean(shares**2)), _DRAWING_ERROR, MODEL_ERROR)
        )

    def _covariance(self, trial: _Trial, matrix: np.ndarray) -> np.ndarray:
        """Return a sandwich, since the weights are not quite the inverse noise."""
        noise = np.sqrt(np.where(self.weights > 0, self.noise, 0))
        middle = self._gram(trial, self._columns(trial, self.weights**2 * noise))
        sizes = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
        inverse = np.linalg.inv(matrix / sizes) / sizes
        return inverse @ middle @ inverse

    def store(self, trial: _Trial, matrix: np.ndarray) -> None:
        """Leave the fit in the members, with errors unless it is only a first one."""
        covariance = None if self.scene.unsettled else self._covariance(trial, matrix)
        for member, part, light in zip(
            self.members, self.parts, self.lights, strict=False
        ):
            member.pedestal = trial.values[-1]
            member.roughness = self._roughness(trial, light)
            if covariance is not None:
                member.scatter = scatter_of(covariance[part, part])
            if not np.array_equal(member.profile, trial.values[part]):
                member.profile = trial.values[part]
                member.light = draw_light(self.scene, member.profile, member.canvas)


def _flat(stack: np.ndarray, region: Region) -> np.ndarray:
    return stack[:, *region].reshape(len(stack), -1)
