"""Other shear codes, called so that each returns ``e[n, 2]`` and ``r[n, 2]``.

The shear is ``e.sum(0) / r.sum(0)``. Images have white noise of rms ``sigma``, and
the PSF is an odd, centred image.
"""

import anacal
import galsim
import numpy as np

PIXEL_SCALE = 0.2
# AnaCal's thresholds are fluxes at zero point 31.4, set for this pixel noise.
_ANACAL_NOISE = 0.37 * 10 ** (0.4 * 1.4)
_ANACAL_STAMP = 64
_HSM_HALF = 24


def run_anacal(image, psf, sigma, *, seed, scale=0.52, flux_snr=None):
    """Run AnaCal's own detection and FPFS shapes, with its noise correction.

    ``scale`` is its shapelet scale in arcsec. ``flux_snr`` adds a smooth flux cut,
    centred on that many times ``sigma``.
    """
    factor = _ANACAL_NOISE / sigma
    canvas = np.pad(psf, _ANACAL_STAMP)
    corner = np.array(canvas.shape) // 2 - _ANACAL_STAMP // 2
    stamp = canvas[corner[0] :, corner[1] :][:_ANACAL_STAMP, :_ANACAL_STAMP]
    extra_noise = np.random.default_rng([seed, 1]).standard_normal(
        image.shape, np.float32
    )
    task = anacal.task.Task(
        scale=PIXEL_SCALE,
        sigma_arcsec=scale / 2**0.5,
        snr_peak_min=5.0,
        omega_f=0.218,
        omega_v=0.011,
        fpfs_c0=30.0,
        mag_zero=31.4,
        stamp_size=_ANACAL_STAMP,
        image_bound=0,
        num_epochs=0,
        force_center=True,
    )
    cells = anacal.geometry.get_cell_list(
        img_nx=image.shape[1],
        img_ny=image.shape[0],
        cell_nx=250,
        cell_ny=250,
        cell_overlap=80,
        scale=PIXEL_SCALE,
    )
    found = task.process_image(
        (image * factor).astype(np.float32),
        stamp / stamp.sum(),
        variance=_ANACAL_NOISE**2,
        cell_list=cells,
        noise_array=extra_noise * np.float32(_ANACAL_NOISE),
    )
    if isinstance(flux_snr, list):
        return [_anacal_terms(found, scale, cut) for cut in flux_snr]
    return _anacal_terms(found, scale, flux_snr)


def _anacal_terms(found, scale, flux_snr):
    def pair(pattern):
        return np.stack([found[pattern.format(i)] for i in (1, 2)], axis=1)

    weight, slope = found["wsel"][:, None], pair("dwsel_dg{}")
    if flux_snr:
        cut = flux_snr * _ANACAL_NOISE / anacal.fpfs.m00_to_flux(1.0, scale)
        t = ((found["fpfs_m0"][:, None] / cut - 0.8) / 0.4).clip(0, 1)
        rise = 6 * t * (1 - t) / (0.4 * cut) * pair("fpfs_dm0_dg{}")
        kept = t**2 * (3 - 2 * t)
        weight, slope = weight * kept, slope * kept + weight * rise
    shape = pair("fpfs_e{}")
    return weight * shape, weight * pair("fpfs_de{0}_dg{0}") + slope * shape


def run_hsm(method, image, psf, sigma, x, y):
    """Run GalSim's "KSB" or "REGAUSS" at given positions, with no calibration."""
    psf = galsim.Image(np.ascontiguousarray(psf / psf.sum()), scale=1.0)
    width = psf.FindAdaptiveMom().moments_sigma
    whole = galsim.Image(np.pad(image, _HSM_HALF + 1), scale=1.0)
    whole.setOrigin(-_HSM_HALF - 1, -_HSM_HALF - 1)
    e, r = np.zeros((2, len(x), 2))
    for row, centre in enumerate(map(galsim.PositionD, x, y)):
        fit = galsim.hsm.EstimateShear(
            whole[galsim.BoundsI(centre.round()).withBorder(_HSM_HALF)],
            psf,
            sky_var=sigma**2,
            shear_est=method,
            guess_sig_gal=1.4 * width,
            guess_sig_PSF=width,
            guess_centroid=centre,
            strict=False,
            check=False,
        )
        if fit.correction_status or fit.error_message or fit.resolution_factor < 0.3:
            continue
        if method == "KSB":
            shape, response = np.array([fit.corrected_g1, fit.corrected_g2]), 1.0
        else:
            shape = np.array([fit.corrected_e1, fit.corrected_e2])
            response = 2 * (1 - shape**2 + min(2 * fit.corrected_shape_err, 1) ** 2)
        if np.hypot(*shape) < 2:
            e[row], r[row] = shape, response
    return e, r
