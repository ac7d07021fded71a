"""IMSIs, MSISDNs, IMEIs and PLMNs, as people write them and as spreadsheets save them."""

import re
from typing import Final

_WRAPPED: Final = re.compile(r"""(?:'|=")?(?:[a-z]{3,6}[-: ] *)?(.*?)"?""", re.IGNORECASE)
_ROUNDED: Final = re.compile(r"([0-9][.,])?[0-9]+e\+?[0-9]+", re.IGNORECASE)
_FLOAT: Final = re.compile(r"([0-9]{7,})[.,]0")
_SEPARATORS: Final = re.compile(r"\(0\)|[\s().+/_\u2010-\u2015\u202a-\u202e-]")


class Identifier:
    """A kind of number. Its lengths are those of TS 23.003 and E.164."""

    def __init__(self, name: str, shortest: int, longest: int, lengths: str) -> None:
        self.name = name
        self.shortest = shortest
        self.longest = longest
        self._lengths = lengths

    def forms(self, text: str, whole: bool = True) -> list[str]:
        """The digits that are meant, and then those that are written, if they differ.

        Unless `whole`, it is the start of a number. Raises ValueError if it is no number.
        """
        digits = text if text.isascii() and text.isdigit() else self._digits(text)
        meant = self._meant(digits, whole)
        return [digits] if meant == digits else [meant, digits]

    def doubt(self, digits: str, whole: bool = True) -> str:
        """Why no real one is, or begins, like this. Empty if one may."""
        if len(digits) > self.longest or (whole and len(digits) < self.shortest):
            return f'"{digits[:80]}" has {len(digits)} digits, but {self.name} has {self._lengths}'
        return ""

    def _meant(self, digits: str, whole: bool) -> str:
        return digits

    def _digits(self, text: str) -> str:
        wrapped = _WRAPPED.fullmatch(text.strip())
        bare = wrapped[1] if wrapped else text
        if _ROUNDED.fullmatch(bare):
            cause = f"a spreadsheet has rounded {bare[:80]}, and its last digits are lost"
            raise ValueError(f"{cause}; format the column as text, and fill it again")
        as_float = _FLOAT.fullmatch(bare)
        digits = as_float[1] if as_float else _SEPARATORS.sub("", bare)
        if not (digits.isascii() and digits.isdigit()):
            raise ValueError(f"{self.name} has only digits, not {text[:80]!a}")
        return digits


class _BeginsWithMcc(Identifier):
    def _meant(self, digits: str, whole: bool) -> str:
        """No MCC begins with 1 (E.212), so it is the test network's 001 without its zeros."""
        fits = self.shortest <= len(digits) + 2 <= self.longest
        short = len(digits) < self.shortest and (fits or not whole)
        return "00" + digits if digits[0] == "1" and short else digits


class _Msisdn(Identifier):
    def doubt(self, digits: str, whole: bool = True) -> str:
        if digits[0] == "0":
            return f'"{digits[:80]}" is a national number, but an MSISDN has its country code'
        return super().doubt(digits, whole)

    def _meant(self, digits: str, whole: bool) -> str:
        return digits[2:] if digits.startswith("00") and len(digits) > 2 else digits


class _Imei(Identifier):
    def forms(self, text: str, whole: bool = True) -> list[str]:
        """The check digit or the software version is no part of the device's identity."""
        [digits] = super().forms(text, whole)
        return [digits[:14] if len(digits) <= 16 else digits]


IMSI: Final = _BeginsWithMcc("an IMSI", 14, 15, "15 or 14")
PLMN: Final = _BeginsWithMcc("a PLMN", 5, 6, "3 for its MCC and 2 or 3 for its MNC")
MSISDN: Final = _Msisdn("an MSISDN", 7, 15, "7 to 15")
IMEI: Final = _Imei("an IMEI", 14, 14, "14 to 16")
