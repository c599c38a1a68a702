"""Numbers with a currency or a percent sign beside them."""

import pyarrow as pa
import pyarrow.compute as pc

from transforms._data.characters import DIGITS, has_only

# 1,234 or 1.234: a whole number or a fraction, by the writer's country.
DOUBTFUL = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
# With these, 1,234 is a whole number.
POINT_CURRENCIES = ("$", "US$", "USD", "£", "GBP", "¥", "JPY", "₹", "INR", "₩", "円", "元")
THOUSANDS_COMMAS = r"[1-9]\d{0,2}(,\d{3})+|[1-9]\d?(,\d\d)+,\d{3}"  # India's are the second
_CODES = (
    "USD|EUR|GBP|JPY|CNY|RMB|INR|CHF|CAD|AUD|NZD|SGD|HKD|KRW|SEK|NOK|DKK|PLN|CZK|HUF|RON|RUB|UAH|"
    "TRY|ILS|AED|SAR|ZAR|NGN|BRL|MXN|ARS|CLP|COP|IDR|MYR|PHP|THB|TWD|VND"
)
_UNIT = rf"[A-Z]{{0,3}}\p{{Sc}}|{_CODES}|kr\.?|Rs\.?|Rp|zł|Kč|Kc\x{{30C}}|Ft|円|元|%"
_GAP = r"[\s\p{Zs}]*"
_NUMBER = r"[-−+(]?[\d.,'’\s\p{Zs}]*[-)]?"
_AMOUNT = (
    rf"^(?P<sign>[-−+(]?){_GAP}(?P<before>{_UNIT})?{_GAP}(?P<number>{_NUMBER}?){_GAP}"
    rf"(?P<after>{_UNIT})?(?P<close>\)?)$"
)
_SAME = {"US$": "$", "USD": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "円": "¥", "INR": "₹"}


def without_units(words: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Split trimmed text into the number as it is written, and its unit, which is null if none."""
    bare = has_only(words, DIGITS + b"+-.e")
    if bare or not pc.any(has_unit := pc.match_substring_regex(words, _UNIT)).as_py():
        return words, pa.nulls(len(words), pa.string())
    parts = pc.extract_regex(pc.if_else(has_unit, words, None), _AMOUNT)
    sign, before, number, after, close = parts.flatten()
    unit = pc.binary_join_element_wise(before, after, "")
    # The accounting format of spreadsheets shows zero as "$ -".
    number = pc.utf8_trim_whitespace(number)
    number = pc.if_else(pc.and_(pc.equal(number, "-"), pc.not_equal(unit, "%")), "0", number)
    number = pc.binary_join_element_wise(sign, number, close, "")
    fits = pc.and_(pc.xor(pc.equal(before, ""), pc.equal(after, "")), pc.not_equal(number, ""))
    fits = fits.fill_null(False)
    return pc.if_else(fits, number, words), pc.if_else(fits, unit, None)


def with_plain_signs(numbers: pa.Array) -> pa.Array:
    """Write (3.5), 3.5- and a typeset minus as -3.5."""
    numbers = pc.replace_substring(numbers, "−", "-")
    if pc.any(pc.or_(pc.ends_with(numbers, ")"), pc.ends_with(numbers, "-"))).as_py():
        numbers = pc.replace_substring_regex(numbers, r"^(?:\((.+)\)|(.+)-)$", r"-\1\2")
    return numbers


def as_plain_numbers(words: pa.Array) -> pa.Array:
    """Write $1,234.50 as 1234.50 and 12.5% as 12.5e-2. What reads in two ways is left alone."""
    numbers, units = without_units(words)
    if units.null_count == len(units):
        return words
    numbers = with_plain_signs(numbers)
    percent = pc.equal(units, "%")
    by_point = pc.is_in(units, pa.array(POINT_CURRENCIES))
    by_point = pc.or_(by_point, pc.and_not(percent, pc.match_substring(numbers, ",")))
    sure = pc.or_(by_point, pc.invert(pc.match_substring_regex(numbers, DOUBTFUL)))
    pattern = rf"^[+-]?((\d+|{THOUSANDS_COMMAS})(\.\d+)?|\.\d+)$"
    readable = pc.and_(sure, pc.match_substring_regex(numbers, pattern)).fill_null(False)
    scale = pc.if_else(percent, "e-2", "")
    plain = pc.binary_join_element_wise(pc.replace_substring(numbers, ",", ""), scale, "")
    return pc.if_else(readable, plain, words)


def currencies(words: pa.Array) -> set[str]:
    """The currencies of some trimmed text, each under one name."""
    units = without_units(words)[1].drop_null().unique().to_pylist()
    return {_SAME.get(unit, unit) for unit in units} - {"%"}
