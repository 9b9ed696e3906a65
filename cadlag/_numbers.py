"""How a float is read as the rational number that its writer meant."""

from fractions import Fraction
from numbers import Rational
from typing import Any

#: Two times are one time when they differ by at most this part of the larger.
TIME_TOLERANCE = 1e-12


def to_fraction(number: Any) -> Fraction:
    """The simple fraction that rounds to this float (1/10 for 0.1, 1/3 for 1/3), else its shortest decimal."""
    if isinstance(number, Rational):
        return Fraction(int(number.numerator), int(number.denominator))
    number = float(number)
    simple = Fraction(number).limit_denominator(1_000_000)
    return simple if abs(number) < 1e3 and float(simple) == number else Fraction(repr(number))
