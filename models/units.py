"""Conversions between units."""

HOUR_S = 3600.0  # also the ampere-seconds in an ampere-hour, and the joules in a watt-hour
DAY_S = 24 * HOUR_S
YEAR_S = 365.25 * DAY_S
ZERO_CELSIUS_K = 273.15
