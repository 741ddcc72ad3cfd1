"""The fleet file: reading it in whatever encoding it was saved, checking it, and writing it."""

from hgc_fl.fleet.fleet import Fleet
from hgc_fl.fleet.reading import load_fleet, parse_fleet
from hgc_fl.fleet.writing import dump_fleet

__all__ = ["Fleet", "dump_fleet", "load_fleet", "parse_fleet"]
