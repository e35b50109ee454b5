"""Which of a file's PSFs or catalogues belongs to which chip of an image."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral

from ..._typing import PathLike
from ...errors import InputError, warn
from .header import Cards, read_number, read_word

# The keywords, and those of their values, that images and PSF models write alike.
_IDENTITIES = {
    "EXPNUM": r"[1-9]\d*",
    "CCDNUM": r"[1-9]\d*",
    "DETPOS": r"[NS]\d+",
    "DETECTOR": r"NRC[AB][1-4]",
}
_NAME_KEYWORDS = ("CCDNAME", "DETPOS", "DETECTOR", "EXTNAME")
# As many names as fit in a line of a message.
_LISTED = 8


@dataclass(frozen=True)
class Chip:
    """What is known of the image that a PSF or catalogue is wanted for.

    Attributes
    ----------
    choice : int or str, optional
        The user's own word on it, which settles the matter: a place, or a name.
    science, planes : tuple of int
        The HDU numbers of the file's science images, and of all its images.
    index : int, optional
        The chip's own HDU number.
    cards : dict
        Its header.
    shape : tuple of int, optional
        Its ``(ny, nx)``.
    """

    choice: int | str | None = None
    science: tuple[int, ...] = ()
    planes: tuple[int, ...] = ()
    index: int | None = None
    cards: Cards = field(default_factory=dict)
    shape: tuple[int, ...] | None = None

    def chosen(self, choice: int | str | None) -> "Chip":
        """Return the chip with a user's choice, in which digits are a place."""
        if isinstance(choice, Integral) or str(choice).isdecimal():
            return replace(self, choice=int(str(choice)))
        if choice is not None and not (isinstance(choice, str) and choice):
            raise InputError(f"chip must be a whole number or a name, not {choice!r}")
        return replace(self, choice=choice)

    def find(self, names: Sequence[str], path: PathLike, cure: str = "") -> int:
        """Return which of a file's PSFs is this chip's; unnamed ones have "" as name.

        Failing a name, their count tells how they are ordered. SExtractor, and so
        PSFEx, takes every image in a file for a chip, noise and masks included.
        """
        count = len(names)
        if count == 1:
            return 0
        if isinstance(self.choice, int):
            if 0 <= self.choice < count:
                return self.choice
            raise InputError(
                f"{path} holds {count} PSFs, so none for chip {self.choice}, counted "
                "from 0; check that it belongs to this image"
            )
        for name in [self.choice.upper()] if self.choice else self._list_names():
            if name and names.count(name) == 1:
                return names.index(name)
        for order in () if self.choice else (self.planes, self.science):
            if len(order) == count and self.index in order:
                return order.index(self.index)
        problem = f"{path} holds {count} PSFs"
        if self.choice:
            problem += f", none of them named {self.choice}"
        elif self.science:
            problem += f" for an image file with {len(self.science)} science HDUs"
        if all(names) and len(set(names)) == count:
            more = ", ..." if names[_LISTED:] else ""
            cure = f" or named ({', '.join(names[:_LISTED])}{more}){cure}"
        raise InputError(f"{problem}; give chip (--psf-chip), counted from 0{cure}")

    def check_model(self, cards: Cards, path: PathLike) -> None:
        """Warn if a PSF model's header ``cards`` name another exposure or detector."""
        for keyword, pattern in _IDENTITIES.items():
            pair = [read_word(header, keyword) for header in (cards, self.cards)]
            if all(re.fullmatch(pattern, word) for word in pair) and len({*pair}) > 1:
                warn(
                    f"the PSF in {path} is for {keyword} {pair[0]}, but the image has "
                    f"{pair[1]}; check that they belong together"
                )

    def _list_names(self) -> list[str]:
        """Return the names by which a file of PSFs may know this chip."""
        names = [read_word(self.cards, k) for k in _NAME_KEYWORDS]
        # Of HST's cameras, ACS and WFC3 number their chips so, and WFPC2 by DETECTOR.
        numbers = (
            read_number(self.cards, k) for k in ("CCDNUM", "CCDCHIP", "DETECTOR")
        )
        return names + [f"CCD{number:.0f}" for number in numbers if number is not None]

    def find_extension(self, numbers: Collection[int], path: PathLike) -> int:
        """Return the chip's EXT_NUMBER in a catalogue that has these ``numbers``.

        SExtractor counts every image in the file from 1. Numbers that fall on noise
        or masks, yet do not outrun the chips, come from a copy without those.
        """
        ours = {n for n, index in enumerate(self.planes, 1) if index in self.science}
        last = max(numbers, default=0)
        counts_chips = last <= len(self.science) and not ours.issuperset(numbers)
        order = self.science if counts_chips else self.planes
        if last > len(order) or self.index not in order:
            raise InputError(
                f"{path} covers {last} extensions but the image has {len(order)}; keep "
                f"the rows of one EXT_NUMBER, or name one table, as in '{path}[2]'"
            )
        return order.index(self.index) + 1
