"""The drivers that a bench file can name."""

from gonio.config.bench import Bench

DRIVERS = {
    "cornerstone260": "Cornerstone260",
    "cs2000": "CS2000",
    "ell14": "ELL14",
    "esp301": "ESP301",
    "genesys": "Genesys",
    "keithley6485": "Keithley6485",
    "lakeshore336": "LakeShore336",
    "mc2000b": "MC2000B",
    "melfa": "Melfa",
    "ms257": "MS257",
    "n5767a": "N5767A",
    "sr570": "SR570",
    "sr830": "SR830",
    "staubli": "Staubli",
}


def driver_class(bench: Bench, name: str) -> type:
    return bench.load_class(name, "driver", "gonio.devices.drivers", DRIVERS)
