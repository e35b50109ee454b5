"""From the inspected exposures to a plan: which are used, where, and on what scale."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from astropy.wcs import WCS

from ...errors import InputError, warn
from ...imaging.warps import Warp, make_frame
from ...shear.joint.plan import Plan, Seeing, make_plan
from ...shear.table import FluxScale
from ..settings import Settings
from .inspection import Inspection
from .matching import link_exposures
from .registration import align, match_fluxes


class Entry(NamedTuple):
    """An exposure that is used; see `Member`. Its WCS was moved by ``shift`` pixels."""

    found: Inspection
    warp: Warp
    shift: float
    scale: float
    band: int
    layer: int


@dataclass(frozen=True, eq=False)
class Layout:
    """The exposures that are used, by their number, and why the others are not.

    ``first`` is the warp of the exposure in whose pixels positions are given.
    """

    entries: dict[int, Entry]
    left_out: dict[int, str]
    frame: WCS | None
    first: Warp
    plan: Plan
    flux_scales: list[FluxScale]

    def describe(self, names: Sequence[str]) -> list[dict[str, Any]]:
        """Return what was found of each exposure, for a table's ``meta``."""
        records: list[dict[str, Any]] = []
        for number, name in enumerate(names):
            records.append({"name": name, "used": number in self.entries})
            if (entry := self.entries.get(number)) is None:
                records[-1]["reason"] = self.left_out[number]
                continue
            records[-1] |= {
                "band": entry.found.band,
                "psf_fwhm": entry.found.falloff.fwhm,
                "n_stars": entry.found.n_stars,
                "noise_rms": entry.found.noises[0].summary()["noise_rms"],
                "flux_scale": entry.scale,
                "wcs_shift": entry.shift,
                "artefacts": entry.found.artefacts,
            }
        return records


def lay_out(
    inspected: Sequence[Inspection | InputError],
    names: Sequence[str],
    settings: Settings,
    shear_bands: Collection[str] | None,
    aperture: float | None,
) -> Layout:
    """Leave out the bad exposures, register the others, and plan their sum."""
    left_out = {n: str(f) for n, f in enumerate(inspected) if isinstance(f, InputError)}
    found = {n: f for n, f in enumerate(inspected) if isinstance(f, Inspection)}
    frame, warps = _place(found, names, left_out)
    _require_some(warps, names, left_out)
    numbers = list(warps)
    links, contradicted = link_exposures(
        [found[n] for n in numbers], list(warps.values())
    )
    if contradicted:
        for index in contradicted:
            left_out[numbers[index]] = (
                "its sources do not match those of the exposures that it overlaps; "
                "check its WCS, and that it shows this field"
            )
        numbers = [n for n in numbers if n not in left_out]
        links, _ = link_exposures(
            [found[n] for n in numbers], [warps[n] for n in numbers]
        )
    kept = [found[n] for n in numbers]
    aligned = align([each.marks for each in kept], [warps[n] for n in numbers], links)

    bands = _list_bands(kept, [names[n] for n in numbers], shear_bands)
    band = np.array([bands.index(each.band) for each in kept])
    photometry = match_fluxes(kept, [names[n] for n in numbers], band, links)
    norms = photometry.norms * [shear_bands is None or b in shear_bands for b in bands]
    seeings = [
        Seeing(warp, f.falloff, f.sigma * scale * photometry.norms[b], b, norms[b] > 0)
        for f, warp, scale, b in zip(
            kept, aligned, photometry.scales, band.tolist(), strict=True
        )
    ]
    plan = make_plan(
        seeings,
        norms,
        beta=settings.beta,
        aperture=aperture,
        n_max=settings.n_max // 2 * 2,
        snr_min=settings.snr_floor,
        gain=settings.gain,
    )
    entries = {}
    for n, seeing, scale in zip(
        numbers, seeings, photometry.scales.tolist(), strict=True
    ):
        if (layer := plan.first_layer(seeing.warp, seeing.falloff)) is None:
            left_out[n] = "its PSF or its pixels are too broad to add to the others"
            continue
        pixels = warps[n].spread(5)
        moved = seeing.warp.to_pixels(warps[n].to_frame(pixels)) - pixels
        shift = float(np.sqrt(np.square(moved).sum(1).mean()))
        entries[n] = Entry(found[n], seeing.warp, shift, scale, seeing.band, layer)
    first = min(warps)
    if first:
        warn(
            f"x and y are in the pixels of {names[first]}, the first that could be used"
        )
    scales = list(map(FluxScale, bands, photometry.zero_points))
    first_warp = entries[first].warp if first in entries else warps[first]
    return Layout(entries, left_out, frame, first_warp, plan, scales)


def _place(
    found: dict[int, Inspection], names: Sequence[str], left_out: dict[int, str]
) -> tuple[WCS | None, dict[int, Warp]]:
    """Return the frame and each exposure's warp; note why any cannot be placed."""
    frame, warps = None, {}
    on_sky = any(each.wcs is not None for each in found.values())
    for number, each in found.items():
        try:
            if each.wcs is not None:
                frame = frame or make_frame(each.wcs, each.shape)
            elif on_sky:
                raise InputError("it has no celestial WCS, but the others have")
            warps[number] = Warp.fit(each.shape, each.wcs, frame)
        except InputError as error:
            left_out[number] = str(error)
    return frame, warps


def _require_some(
    used: Collection[int], names: Sequence[str], left_out: dict[int, str]
) -> None:
    if not used:
        reasons = "; ".join(
            f"{names[n]}: {why}" for n, why in list(left_out.items())[:3]
        )
        raise InputError(f"no exposure can be measured. {reasons}")


def _list_bands(
    found: Sequence[Inspection],
    names: Sequence[str],
    shear_bands: Collection[str] | None,
) -> list[str | None]:
    bands = list(dict.fromkeys(each.band for each in found))
    if None in bands and len(bands) > 1:
        name = names[[each.band for each in found].index(None)]
        raise InputError(f"{name} has no band, but other exposures have; name them all")
    if shear_bands is not None and (not shear_bands or set(shear_bands) - set(bands)):
        raise InputError(
            f"shear_bands names {', '.join(map(str, shear_bands)) or 'none'}, but the "
            f"usable exposures' bands are {', '.join(map(str, bands))}"
        )
    return bands
