"""Where prepared exposures and finished tiles wait: in memory, or in a folder.

A folder lets other processes share the work, keeps memory flat however many exposures
there are, and lets a run that was stopped go on. Its files are scratch: each is named
by all that it depends on, this version included, and is made again if that changes.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..._version import __version__
from ...imaging.exposure import Exposure
from ...imaging.tiles import split_into_tiles
from ...imaging.wcs import celestial_wcs, sky_position
from ...io.outputs import make_folder, replace_atomically
from ...models.kernel.adapter import as_kernel

_Value = TypeVar("_Value")


class Store:
    """Keeps things in this process, and only for this run."""

    lasts = False

    def __init__(self) -> None:
        self._exposures: dict[str, Exposure] = {}

    def recall(self, key: str, make: Callable[[], _Value]) -> _Value:
        """Return what was made under a key before, or make it."""
        return make()

    def keep_pixels(self, key: str, exposure: Exposure) -> None:
        """Keep a prepared exposure."""
        self._exposures[key] = exposure

    def pixels(self, key: str) -> Exposure:
        """Return a prepared exposure's data, noise and mask."""
        return self._exposures[key]


class FolderStore(Store):
    """Keeps things in files, each of which appears only once it is complete."""

    lasts = True

    def __init__(self, folder: Path) -> None:
        make_folder(folder)
        self._folder = folder

    def recall(self, key: str, make: Callable[[], _Value]) -> _Value:
        """Return what was made under a key before, or make it and keep it."""
        path = self._folder / f"{key}.pickle"
        with suppress(FileNotFoundError, EOFError, pickle.UnpicklingError):
            return pickle.loads(path.read_bytes())
        value = make()
        with replace_atomically(path) as scratch:
            scratch.write_bytes(pickle.dumps(value))
        return value

    def keep_pixels(self, key: str, exposure: Exposure) -> None:
        """Write the data, NaN where it is masked, and any map of its noise."""
        has_map = exposure.noise is not None and exposure.noise.ndim > 0
        with self._planes(key, (1 + has_map, *exposure.shape)) as planes:
            for tile in split_into_tiles(exposure.shape):
                data, error, bad = exposure.read(tile.region)
                planes[0][tile.region] = np.where(bad, np.nan, data)
                if has_map:
                    planes[1][tile.region] = error
        self.recall(f"{key}-error", lambda: None if has_map else error)

    @contextmanager
    def _planes(self, key: str, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
        with replace_atomically(self._folder / f"{key}.npy") as scratch:
            planes = np.lib.format.open_memmap(scratch, "w+", np.float32, shape)
            yield planes
            planes.flush()

    def pixels(self, key: str) -> Exposure:
        """Map a prepared exposure's file."""
        planes = np.load(self._folder / f"{key}.npy", mmap_mode="r")
        error = (
            planes[1] if len(planes) > 1 else self.recall(f"{key}-error", lambda: None)
        )
        return Exposure(planes[0], error=error)


def digest(*parts: object) -> str:
    """Return a short name that changes with any of some arrays or printable values."""
    summary = hashlib.sha256(__version__.encode())
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        summary.update(np.ascontiguousarray(part) if is_array else repr(part).encode())  # type: ignore[arg-type]
    return summary.hexdigest()[:32]


def digest_exposure(exposure: Exposure) -> str:
    """Return a `digest` of the pixels, and of what the PSF and the WCS do."""
    parts: list[object] = [exposure.band, exposure.zero_point, exposure.saturation]
    parts += [
        digest(*exposure.read(t.region)) for t in split_into_tiles(exposure.shape)
    ]
    x, y = np.reshape(
        np.meshgrid(*(np.linspace(0, n, 7) for n in exposure.shape[::-1])), (2, -1)
    )
    if (wcs := celestial_wcs(exposure.wcs)) is not None:
        parts += sky_position(wcs, x, y)
    if exposure.psf is not None:
        k = np.linspace(-1, 1, 5)
        parts.append(as_kernel(exposure.psf).transfer().at(k, k, x, y))
    return digest(*parts)
