"""Many exposures in, one measurement out."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._typing import CatalogLike, ImageLike, PathLike
from ...errors import InputError, warn
from ...imaging.exposure import Exposure
from ...validation import positive, whole_number
from ..files.cluster import Runner
from ..headers import with_header
from ..measurement import Measurement
from ..settings import MAX_THREADS, Settings
from .inspection import Input
from .run import JointRun
from .store import FolderStore, Store, digest_exposure

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["measure_exposures"]


def measure_exposures(
    exposures: Iterable[ImageLike],
    catalog: CatalogLike | None = None,
    *,
    shear_bands: Collection[str] | None = None,
    aperture: float | None = None,
    shear_weights: np.ndarray | None = None,
    threads: int = 1,
    workers: int | None = None,
    scheduler: "str | Client | None" = None,
    checkpoint: PathLike | None = None,
    **settings: Any,
) -> Measurement:
    """Make one catalogue of shapes and fluxes from exposures in any bands.

    Each exposure is cleaned, and deconvolved by its own PSF on its own pixels. Their
    positions and flux scales are then matched by the stars, and they are added with the
    best weights. They may differ in offset, rotation, parity, pixel scale, distortion
    and depth, and need not overlap. See :doc:`/exposures`.

    Parameters
    ----------
    exposures : list of `Exposure`
        One with no ``psf`` gets one from its stars. Without a WCS they share one grid
        of pixels. What `read_image` returns serves too; a header may give the band and
        the zero point.
    catalog : `~photutils.segmentation.SourceCatalog` or table, optional
        The sources to report, on the sky or in the first exposure's pixels. By default
        each peak of the sum is a row.
    shear_bands : list of str, optional
        The bands that give the shapes and positions; by default all. Every band gets
        fluxes.
    aperture : float, optional
        The sigma of the Gaussian in which fluxes are measured on the deconvolved sky,
        in the first exposure's pixels. By default it suits the band of worst seeing.
    shear_weights : array_like, optional
        As for `measure_image`.
    threads : int, optional
        How many cores to use in each process. It does not change the result.
    workers : int, optional
        Start a local Dask cluster with this many processes.
    scheduler : str or `distributed.Client`, optional
        Use an existing Dask cluster, whose workers see ``checkpoint``.
    checkpoint : path-like, optional
        A scratch folder of your own for the prepared exposures and finished tiles. A
        run that was stopped then goes on from there. Delete it when you are done.
    **settings
        The options of `measure_image` from ``method`` to ``mend_psf``. ``beta`` is in
        the first exposure's pixels.

    Returns
    -------
    measurement : `Measurement`
        ``x, y`` are in the first exposure's pixels, and may lie outside it. Each band
        has ``flux_<band>`` and ``flux_err_<band>``: in nJy given a zero point, else in
        the units of its first exposure. ``meta["exposures"]`` says what became of each.

    Warns
    -----
    ShapeletsWarning
        For each exposure that is left out, and each check that fails.

    Examples
    --------
    >>> from astropy_shapelets import Pointing, measure_exposures, simulate_exposures
    >>> pointings = [
    ...     Pointing((700, 700), band="r", psf=0.9),
    ...     Pointing((700, 700), band="i", psf=0.6, dither=(4, -7), rotation=30),
    ... ]
    >>> exposures = simulate_exposures(pointings, seed=1, shear=(0.2, 0)).exposures
    >>> result = measure_exposures(exposures)
    >>> print(f"{result.shear.g1:.2f} +- {result.shear.g1_err:.2f}")
    0.22 +- 0.03
    >>> result.catalog["flux_r"].unit
    Unit("nJy")
    """
    if (
        isinstance(exposures, Exposure)
        or not isinstance(exposures, Iterable)
        or np.ndim(getattr(exposures, "data", 0)) == 2
    ):
        raise InputError(
            "exposures must be a list of Exposure; measure_image takes one"
        )
    held = [with_header(Exposure(each), named=True) for each in exposures]
    inputs = [
        Input(
            f"exposure {n}",
            partial(_hold, each),
            partial(digest_exposure, each),
        )
        for n, each in enumerate(held)
    ]
    with start_joint_run(
        inputs,
        Settings(**settings),
        shear_bands=shear_bands,
        aperture=aperture,
        weights=shear_weights,
        threads=threads,
        runner=Runner(workers, scheduler) if workers is not None or scheduler else None,
        checkpoint=checkpoint,
    ) as run:
        result = run.measure(catalog)
    for message in result.warnings:
        warn(message)
    return result


@contextmanager
def _hold(exposure: Exposure) -> Iterator[Exposure]:
    yield exposure


@contextmanager
def start_joint_run(
    inputs: list[Input],
    settings: Settings,
    *,
    shear_bands: Collection[str] | None,
    aperture: float | None,
    weights: np.ndarray | None,
    threads: int,
    runner: Runner | None,
    checkpoint: PathLike | None,
    train: bool = False,
) -> Iterator[JointRun]:
    """Check the arguments, and hold any cluster and scratch folder for a run."""
    if not inputs:
        raise InputError("there are no exposures to measure")
    whole_number("threads", threads, 1, MAX_THREADS)
    settings.kind._checked_weights(weights, settings.n_max)
    if aperture is not None:
        positive("aperture", aperture)
    bands = [shear_bands] if isinstance(shear_bands, str) else shear_bands
    with ExitStack() as stack:
        if runner is not None and checkpoint is None:
            checkpoint = stack.enter_context(
                TemporaryDirectory(ignore_cleanup_errors=True)
            )
        store = Store()
        if checkpoint is not None:
            store = FolderStore(Path(checkpoint).expanduser().absolute())
        if runner is not None:
            stack.enter_context(runner)
        yield JointRun(
            inputs, settings, bands, aperture, weights, train, threads, store, runner
        )
