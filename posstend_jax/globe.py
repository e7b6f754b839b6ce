"""Points on the globe, and where the US states lie on it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class State(NamedTuple):
    """A state's name, its approximate middle, and the codes of those that share a land border."""

    name: str
    latitude: float
    longitude: float
    borders: str


# By postal code, with the territories and New York City, which report to the CDC on their own.
US_STATES = {
    "AK": State("Alaska", 64.1, -152.3, ""),
    "AL": State("Alabama", 32.8, -86.8, "FL GA MS TN"),
    "AR": State("Arkansas", 34.9, -92.4, "LA MO MS OK TN TX"),
    "AS": State("American Samoa", -14.3, -170.7, ""),
    "AZ": State("Arizona", 34.3, -111.7, "CA NM NV UT"),
    "CA": State("California", 37.2, -119.5, "AZ NV OR"),
    "CO": State("Colorado", 39.0, -105.5, "KS NE NM OK UT WY"),
    "CT": State("Connecticut", 41.6, -72.7, "MA NY RI"),
    "DC": State("District of Columbia", 38.9, -77.0, "MD VA"),
    "DE": State("Delaware", 39.0, -75.5, "MD NJ PA"),
    "FL": State("Florida", 28.6, -82.4, "AL GA"),
    "GA": State("Georgia", 32.6, -83.4, "AL FL NC SC TN"),
    "GU": State("Guam", 13.4, 144.8, ""),
    "HI": State("Hawaii", 20.3, -156.4, ""),
    "IA": State("Iowa", 42.1, -93.5, "IL MN MO NE SD WI"),
    "ID": State("Idaho", 44.4, -114.6, "MT NV OR UT WA WY"),
    "IL": State("Illinois", 40.0, -89.2, "IA IN KY MO WI"),
    "IN": State("Indiana", 39.9, -86.3, "IL KY MI OH"),
    "KS": State("Kansas", 38.5, -98.4, "CO MO NE OK"),
    "KY": State("Kentucky", 37.5, -85.3, "IL IN MO OH TN VA WV"),
    "LA": State("Louisiana", 31.1, -92.0, "AR MS TX"),
    "MA": State("Massachusetts", 42.3, -71.8, "CT NH NY RI VT"),
    "MD": State("Maryland", 39.1, -76.8, "DC DE PA VA WV"),
    "ME": State("Maine", 45.4, -69.2, "NH"),
    "MI": State("Michigan", 44.3, -85.4, "IN OH WI"),
    "MN": State("Minnesota", 46.3, -94.3, "IA ND SD WI"),
    "MO": State("Missouri", 38.4, -92.5, "AR IA IL KS KY NE OK TN"),
    "MP": State("Northern Mariana Islands", 15.2, 145.7, ""),
    "MS": State("Mississippi", 32.7, -89.7, "AL AR LA TN"),
    "MT": State("Montana", 47.1, -109.6, "ID ND SD WY"),
    "NC": State("North Carolina", 35.6, -79.4, "GA SC TN VA"),
    "ND": State("North Dakota", 47.5, -100.5, "MN MT SD"),
    "NE": State("Nebraska", 41.5, -99.8, "CO IA KS MO SD WY"),
    "NH": State("New Hampshire", 43.7, -71.6, "MA ME VT"),
    "NJ": State("New Jersey", 40.2, -74.7, "DE NY NYC PA"),
    "NM": State("New Mexico", 34.4, -106.1, "AZ CO OK TX"),
    "NV": State("Nevada", 39.3, -116.6, "AZ CA ID OR UT"),
    "NY": State("New York", 43.0, -75.5, "CT MA NJ NYC PA VT"),
    "NYC": State("New York City", 40.7, -73.9, "NJ NY"),
    "OH": State("Ohio", 40.3, -82.8, "IN KY MI PA WV"),
    "OK": State("Oklahoma", 35.6, -97.5, "AR CO KS MO NM TX"),
    "OR": State("Oregon", 43.9, -120.6, "CA ID NV WA"),
    "PA": State("Pennsylvania", 40.9, -77.8, "DE MD NJ NY OH WV"),
    "PR": State("Puerto Rico", 18.2, -66.4, ""),
    "RI": State("Rhode Island", 41.7, -71.6, "CT MA"),
    "SC": State("South Carolina", 33.9, -80.9, "GA NC"),
    "SD": State("South Dakota", 44.4, -100.2, "IA MN MT ND NE WY"),
    "TN": State("Tennessee", 35.9, -86.4, "AL AR GA KY MO MS NC VA"),
    "TX": State("Texas", 31.5, -99.3, "AR LA NM OK"),
    "UT": State("Utah", 39.3, -111.7, "AZ CO ID NV WY"),
    "VA": State("Virginia", 37.5, -78.9, "DC KY MD NC TN WV"),
    "VI": State("Virgin Islands", 18.0, -64.8, ""),
    "VT": State("Vermont", 44.1, -72.7, "MA NH NY"),
    "WA": State("Washington", 47.4, -120.4, "ID OR"),
    "WI": State("Wisconsin", 44.6, -90.0, "IA IL MI MN"),
    "WV": State("West Virginia", 38.6, -80.6, "KY MD OH PA VA"),
    "WY": State("Wyoming", 43.0, -107.6, "CO ID MT NE SD UT"),
}


def unit_vectors(degrees: Float[np.ndarray, "location 2"]) -> Float[np.ndarray, "location 3"]:
    """Longitudes and latitudes as points on a sphere, where the 180th meridian is no edge."""
    longitude, latitude = np.radians(degrees).T
    across = np.cos(latitude)
    vectors = [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    return np.column_stack(vectors)


def could_be_degrees(points: Float[np.ndarray, "point 2"]) -> bool:
    """Whether every point is in the range of a longitude and a latitude. NaN is passed over."""
    return not (np.abs(points) > [[360, 90]]).any()
