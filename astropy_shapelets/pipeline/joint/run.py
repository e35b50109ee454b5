"""The steps of a joint measurement, in order."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from operator import call
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..._typing import CatalogLike
from ...checks.verdict import Check
from ...errors import InputError
from ...imaging.tiles import Tile, map_in_threads
from ...lensing.mean import mean_shear
from ...shear.base import PeakEstimator
from ...shear.engine.band import MAX_BETA
from ...shear.engine.rows import merge_tiles
from ...shear.joint.stack import margin_for
from ...shear.scale import RUNG, are_well_resolved, choose_rung
from ..files.cluster import Runner, attempt
from ..measurement import Measurement, record_run
from ..records import Stopwatch, collect_warnings
from ..settings import Settings
from .catalog import review_stack, tabulate_stack
from .inspection import Input
from .layout import Layout, lay_out
from .store import Store, digest
from .tasks import InspectionTask, TileTask


@dataclass(frozen=True)
class JointRun:
    """See `measure_exposures`. With no ``runner``, the work is done in this process."""

    inputs: Sequence[Input]
    settings: Settings
    shear_bands: Collection[str] | None
    aperture: float | None
    weights: np.ndarray | None
    train: bool
    threads: int
    store: Store
    runner: Runner | None

    def measure(
        self, catalog: CatalogLike | None, notes: Sequence[str] = ()
    ) -> Measurement:
        """Inspect the exposures, add them up tile by tile, and check the result."""
        watch, names = Stopwatch(), [source.name for source in self.inputs]
        keys, inspected = self._inspect()
        with collect_warnings() as own_notes, threadpool_limits(1):
            arrange = partial(
                lay_out,
                inspected,
                names,
                shear_bands=self.shear_bands,
                aperture=self.aperture,
            )
            with watch.timing("registration"):
                layout = arrange(self.settings)
            estimator = replace(self.settings, beta=None).make_estimator(
                layout.entries[min(layout.entries)].found.psf, self.weights
            )
            with watch.timing("shear"):
                # A catalogue could miss the galaxies that only a wider scale finds.
                if catalog is None:
                    layout, estimator = self._widen(layout, estimator, keys, arrange)
                if self.train or (estimator._needs_training and self.weights is None):
                    sums = self._scan(layout, keys, estimator, estimator._summarise)
                    estimator._learn(list(sums.values()))
                tiles = self._scan(layout, keys, estimator, None)
                peaks = merge_tiles(
                    [result.peaks for result in tiles.values()],
                    [tile.depth(r.peaks.x, r.peaks.y) for tile, r in tiles.items()],
                )
            with watch.timing("checks"):
                peaks = peaks.take(np.argsort(-peaks.snr, kind="stable"))
                review = review_stack(layout, peaks, self.settings.checks)
            table = tabulate_stack(
                layout, review.peaks, estimator, catalog, self.settings.origin
            )
            shear = mean_shear(table)

        records, checks = layout.describe(names), list(review.checks)
        outliers = sum((result.outliers for result in tiles.values()), Counter[int]())
        messages = [*notes, *own_notes]
        messages += [
            f"{names[n]} was left out: {why}"
            for n, why in sorted(layout.left_out.items())
        ]
        for number, entry in layout.entries.items():
            records[number]["outliers"] = outliers[number]
            messages += [f"{names[number]}: {note}" for note in entry.found.notes]
            checks += _failures(entry.found.checks, names[number])
            watch.add(entry.found.seconds)
        recorded = record_run(
            table,
            self.settings,
            estimator.weights,
            checks,
            messages,
            n_stars=sum(entry.found.n_stars for entry in layout.entries.values()),
            psf_error=review.psf_bias(),
            shear_bands=None if self.shear_bands is None else list(self.shear_bands),
            exposures=records,
        )
        psfs = [
            layout.entries[n].found.psf if n in layout.entries else None
            for n in range(len(names))
        ]
        first = min(layout.entries)
        shown = self.store.pixels(keys[first]).replace(psf=psfs[first])
        return Measurement(
            table, psfs, estimator, shear, recorded, watch.seconds, shown, review
        )

    def _inspect(self) -> tuple[list[str], list[Any]]:
        """Prepare every exposure; return its key in the store, and what was found."""
        settings = asdict(self.settings)
        keys = [
            digest(source.digest(), settings) if self.store.lasts else str(number)
            for number, source in enumerate(self.inputs)
        ]
        tasks = [
            InspectionTask(source, self.settings, self.threads, self.store, key)
            for source, key in zip(self.inputs, keys, strict=True)
        ]
        if self.runner is None:
            return keys, [attempt(call, task) for task in tasks]
        return keys, self._distribute(tasks)

    def _widen(
        self,
        layout: Layout,
        estimator: PeakEstimator,
        keys: list[str],
        arrange: Callable[[Settings], Layout],
    ) -> tuple[Layout, PeakEstimator]:
        """Go to a wider scale if the galaxies of one tile gain by it."""
        entries, plan = list(layout.entries.values()), layout.plan
        sizes = np.concatenate([entry.found.marks.size for entry in entries])
        if (
            self.settings.beta is not None
            or "beta" not in estimator._automatic
            or not are_well_resolved(sizes)
        ):
            return layout, estimator
        middle, side = entries[0].warp.bounds.mean(0), plan.tile_side * plan.step

        def rate(rung: int) -> tuple[float, float] | None:
            beta = plan.beta * RUNG**rung
            if beta > min(self.aperture or MAX_BETA, MAX_BETA):
                return None
            trial = arrange(replace(self.settings, beta=beta))
            tile = trial.plan.tile_about(middle, side)
            rated = self._scan(trial, keys, estimator, estimator._rate, tile)
            return (sum(rated.values()),) * 2

        if not (rung := choose_rung(rate)):
            return layout, estimator
        doubt = max(noise.uncertainty for e in entries for noise in e.found.noises)
        estimator = estimator._for_wide_scale(doubt, deeper=True)._wider(rung)
        beta, floor = plan.beta * RUNG**rung, estimator.snr_min
        return arrange(replace(self.settings, beta=beta, snr_min=floor)), estimator

    def _scan(
        self,
        layout: Layout,
        keys: list[str],
        estimator: PeakEstimator,
        summarise: Callable | None,
        only: Tile | None = None,
    ) -> dict[Tile, Any]:
        """Return the result of each tile that has one, or of ``only`` one."""
        plan, margin = layout.plan, margin_for(layout.plan)
        under: dict[Tile, dict] = defaultdict(dict)
        for number, entry in layout.entries.items():
            if only is None:
                for tile in plan.tiles_under(entry.warp, margin):
                    under[tile][number] = keys[number], entry
            elif plan.reaches(entry.warp, only, margin):
                under[only][number] = keys[number], entry
        tiles = sorted(under, key=lambda tile: (tile.y0, tile.x0))
        # With few tiles, the threads are better spent on the exposures within each.
        outer = (
            self.threads
            if self.runner is None and len(tiles) >= 2 * self.threads
            else 1
        )
        run = digest(
            keys,
            list(layout.entries),
            sorted(self.shear_bands or ()),
            self.aperture,
            (plan.beta, plan.snr_min),
            estimator.weights if summarise is None else summarise.__name__,
        )
        tasks = [
            TileTask(
                tile,
                under[tile],
                plan,
                estimator,
                summarise,
                reject=self.settings.artefacts is not False,
                threads=self.threads // outer,
                store=self.store,
                key=digest(run, tuple(tile)),
            )
            for tile in tiles
        ]
        if self.runner is None:
            results = map_in_threads(call, tasks, outer)
        else:
            results = self._distribute(tasks)
        for tile, result in zip(tiles, results, strict=True):
            if isinstance(result, InputError):
                raise InputError(
                    f"the tile at {tile.x0}, {tile.y0} of the sum failed: {result}"
                )
        found = {t: r for t, r in zip(tiles, results, strict=True) if r is not None}
        if not found and only is None:
            raise InputError(
                "no part of the exposures is clear enough of masks to measure"
            )
        return found

    def _distribute(self, tasks: Sequence[Callable[[], Any]]) -> list[Any]:
        assert self.runner is not None
        done = dict(self.runner.run(call, tasks))
        return [done[index] for index in range(len(tasks))]


def _failures(checks: Sequence[Check], name: str) -> list[Check]:
    return [c._replace(where=f"{name}: {c.where}") for c in checks if not c.passed]
