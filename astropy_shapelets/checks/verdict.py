"""One test's outcome, as data that can be saved, tabulated and put into words."""

from collections.abc import Iterable, Mapping
from math import nan
from typing import Any, NamedTuple, Self

from astropy.table import Table

#: Chance passes so many errors once in 2,000 tries, so all the tests together raise
#: an alarm on about one good image in a hundred.
SIGNIFICANCE = 3.5

# What it means when a test fails, by the start of its name.
_MEANINGS = {
    "supplied_psf": "the PSF that was given does not match the stars, so one was "
    "built from them instead; mend_psf=False (--keep-psf) keeps yours",
    "psf_size": "the stars and the PSF differ in size, which scales the shear",
    "psf_g": "the stars and the PSF differ in ellipticity, which adds to the shear",
    "psf_seams": "the PSF jumps, and sources whose side is uncertain have no weight",
    "psf_misfit": "sources have no weight where the PSF does not match the stars",
    "star_size_vs_flux": "the stars' size depends on their flux, so the PSF is not "
    "that of faint galaxies; correct the detector's non-linearity, or lower saturation",
    "rho": "the PSF's errors are correlated across the field",
    "tau": "the shear is correlated with the PSF or with its errors",
    "shear_vs_psf": "the shear follows the PSF's ellipticity",
    "shear_vs_pixel_axes": "faint sources are aligned with the pixel axes",
    "shear_in_strips": "the shear along one strip of rows or columns stands out",
    "shear_around_stars": "sources are aligned around bright stars",
}


class Check(NamedTuple):
    """A test, which passes if its value is no larger in size than its limit."""

    name: str
    value: float
    limit: float
    passed: bool
    where: str

    @classmethod
    def of(cls, name: str, value: float, limit: float, where: str = "") -> Self:
        """Judge a value; ``where`` is the whole image unless it is given."""
        passed = bool(abs(value) <= limit)
        return cls(name, float(value), float(limit), passed, where or "whole image")

    @classmethod
    def untested(cls, name: str, reason: str) -> Self:
        """Record that this image cannot make the test, which is no failure."""
        return cls(name, nan, nan, True, f"not tested: {reason}")

    def as_record(self) -> dict[str, Any]:
        """Return the check for a ``meta``, where `None` compares better than NaN."""
        return {k: None if v != v else v for k, v in self._asdict().items()}

    def explain(self) -> str:
        """Say what has failed, by how much and where."""
        meaning = next(v for k, v in _MEANINGS.items() if self.name.startswith(k))
        return (
            f"check {self.name} failed: {meaning} ({self.value:.2g} against a limit "
            f"of {self.limit:.2g}; {self.where})"
        )


def tabulate(checks: Iterable[Mapping[str, Any]]) -> Table:
    """Return the table of the checks that a result's ``meta`` lists."""
    rows = [
        [nan if check[name] is None else check[name] for name in Check._fields]
        for check in checks
    ]
    kinds = str, float, float, bool, str
    table = Table(rows=rows or None, names=Check._fields, dtype=kinds)
    table["value"].format = table["limit"].format = ".3g"
    return table
