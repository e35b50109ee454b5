"""Fit all the sources of a scene, in sweeps from the brightest to the faintest."""

from collections.abc import Callable
from itertools import chain

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ...imaging.tiles import Region, map_in_threads
from ..boxes import earlier_overlaps, overlap, union
from .detail import fit_detail
from .groups import fit_group
from .limits import choose_window, draw_light
from .profile import FLUX
from .sky import measure_clutter, measure_patchiness, measure_sky
from .start import BRIGHT, first_guess
from .state import Member, Scene, Seed, Stamp

# The sweeps of joint fits and the most steps in each. A source sits out once it has
# settled. The windows, the groups and the sky are chosen afresh for each.
_SWEEPS, _STEPS = 4, 6
#: The growth, the sweeps, and then the detail.
N_STAGES = _SWEEPS + 2
# Sources are fitted together if their images correlate by this much; less converges
# within the sweeps. A group's cost grows with its size, so the closest come first.
_COUPLED, _MAX_GROUP = 0.03, 6
# A fit that lowers chi-squared by less than this has settled: it moved under 1 sigma.
_SETTLED = 1.0
# Each can triple a window, from a star's to a giant's.
_MOST_WIDENINGS = 5
# Below this S/N a source has no detail to be found, and below this a mere neighbour
# has none that matters.
_DETAIL_SNR, _NEIGHBOUR_SNR = 12.0, 50.0


def solve_scene(
    scene: Scene,
    seeds: list[Seed],
    sky: bool | None,
    threads: int = 1,
    advance: Callable[[float], None] = lambda share: None,
) -> list[Member]:
    """Fit the sources, which come brightest first, and return them in that order.

    ``advance`` is told each share of a stage that is done.
    """
    members = [_guess(scene, seed) for seed in seeds]
    for member in members:
        _grow(scene, member)
        advance(1 / len(members))
    scene.unsettled = False
    for _ in range(_SWEEPS):
        if all(member.is_settled for member in members):
            advance(1)
        else:
            _sweep(scene, members, sky, threads, advance)

    _add_detail(scene, members, threads, advance)
    return members


def _guess(scene: Scene, seed: Seed) -> Member:
    """Add a first guess at a source, made in what the brighter ones leave."""
    is_bright = bool(seed.height > BRIGHT * np.sqrt(scene.power))
    places = {tuple(seed.place), tuple(seed.start)}
    guesses = [first_guess(scene, x, y, seed.height) for x, y in sorted(places)]
    profile, scale, snr = max(guesses, key=lambda guess: guess[2])
    profile[FLUX] = max(profile[FLUX], seed.height) if is_bright else profile[FLUX]
    window = choose_window(scene, profile, scale, snr)
    light = draw_light(scene, profile, window)
    member = Member(seed, profile, window, profile, scale, snr, is_bright, light)
    scene.update(member)
    return member


def _sweep(
    scene: Scene,
    members: list[Member],
    sky: bool | None,
    threads: int,
    advance: Callable[[float], None],
) -> None:
    """Measure the sky, and then fit each group that may still move."""
    before = scene.sky, scene.sky_doubt is None
    measure_sky(scene, sky)
    measure_patchiness(scene)
    for member in members:
        # In its own sigmas: the change of a flux that the new sky may bring.
        region, light = member.light
        change = np.vdot(scene.sky[region] - before[0][region], light)
        moved = abs(change) > 0.5 * np.linalg.norm(light) * np.sqrt(
            scene.power_for(light)
        )
        member.is_settled &= not moved and before[1] == (scene.sky_doubt is None)
    groups = [g for g in _form_groups(members) if not all(m.is_settled for m in g)]
    for member in chain(*groups):
        measure_clutter(scene, member)
        member.canvas = choose_window(scene, member.profile, member.scale, member.snr)
    regions = [union([m.canvas.region for m in group]) for group in groups]

    def fit(group: list[Member]) -> None:
        rough = [member.roughness for member in group]
        gain = fit_group(scene, group, _STEPS)
        for member, was in zip(group, rough, strict=True):
            member.is_settled = gain < _SETTLED and member.roughness > 0.7 * was

    _in_turn(scene, [fit], groups, regions, threads, advance)


def _grow(scene: Scene, member: Member) -> None:
    """Fit a source alone, widening its window for as long as its light goes on.

    The level beneath it is free, so a source that merely sits on a halo stays small.
    """
    measure_clutter(scene, member)
    for _ in range(_MOST_WIDENINGS):
        fit_group(scene, [member], _STEPS // 2)
        scene.update(member)
        window = choose_window(scene, member.profile, member.scale, member.snr)
        if window.side < 1.3 * member.canvas.side:
            break
        member.canvas = window


def _correlation(first: Stamp, second: Stamp) -> float:
    """Return how alike two sources' images are, from 0 to 1."""
    if not (shared := overlap(first.region, second.region)):
        return 0.0
    product = np.sum(first.image[shared[0]] * second.image[shared[1]])
    norms = np.linalg.norm(first.image) * np.linalg.norm(second.image)
    return float(abs(product) / (norms + 1e-100))


def _form_groups(members: list[Member]) -> list[list[Member]]:
    stamps = [member.light for member in members]
    links = [
        (_correlation(stamps[i], stamps[j]), i, int(j))
        for i, earlier in enumerate(earlier_overlaps([s.region for s in stamps]))
        for j in earlier
    ]
    sets = DisjointSet(range(len(members)))
    for strength, i, j in sorted(links, reverse=True):
        if (
            strength > _COUPLED
            and sets.subset_size(i) + sets.subset_size(j) <= _MAX_GROUP
        ):
            sets.merge(i, j)
    return [
        [members[i] for i in group] for group in sorted(map(sorted, sets.subsets()))
    ]


def _in_turn(
    scene: Scene,
    steps: list[Callable[[list[Member]], None]],
    groups: list[list[Member]],
    regions: list[Region],
    threads: int,
    advance: Callable[[float], None],
) -> None:
    """Take groups in order, in waves of those whose regions share no pixel.

    The scene changes only between steps, so the number of threads does not matter.
    """
    if not groups:
        return advance(1)
    waves = np.zeros(len(groups), int)
    for i, earlier in enumerate(earlier_overlaps(regions)):
        waves[i] = 1 + waves[earlier].max(initial=-1)
    for wave in range(waves.max() + 1):
        ready = [groups[i] for i in np.flatnonzero(waves == wave)]
        for step in steps:
            map_in_threads(step, ready, threads)
            for member in chain(*ready):
                scene.update(member)
        advance(len(ready) / len(groups))


def _add_detail(
    scene: Scene, members: list[Member], threads: int, advance: Callable[[float], None]
) -> None:
    """Fit each source again if a brighter one's detail is under it, then its own."""

    def refit(group: list[Member]) -> None:
        (member,) = group
        if scene.detailed[member.canvas.region].any():
            together = member.scatter
            fit_group(scene, group, _STEPS)
            # Alone it cannot trade light with neighbours, so its errors would shrink.
            options = together, member.scatter
            member.scatter = max(
                options, key=lambda s: np.linalg.norm(s[:, FLUX]).item()
            )

    def detail(group: list[Member]) -> None:
        (member,) = group
        least = _DETAIL_SNR if member.seed.row >= 0 else _NEIGHBOUR_SNR
        if signal_to_noise(scene, member) > least * np.sqrt(
            scene.power + member.clutter
        ):
            fit_detail(scene, member)

    groups, regions = [[m] for m in members], [m.canvas.region for m in members]
    _in_turn(scene, [refit, detail], groups, regions, threads, advance)


def signal_to_noise(scene: Scene, member: Member) -> float:
    """Return the S/N of a source's profile, if the pixels were independent."""
    region, image = member.light
    return float(np.sqrt(np.sum(image**2 / scene.variance[region])))
