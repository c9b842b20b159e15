"""Comparisons between laboratories.

`read_files` reads the participants' results as entries. `compare` groups them by measurand, and
finds each group's reference value and each lab's degree of equivalence.
"""

from gonio.comparison.entries import ComparisonEntry, Submission, read_entries
from gonio.comparison.files import read_files
from gonio.comparison.groups import Measurand
from gonio.comparison.methods import METHODS, Consensus, compatibility_index, consensus
from gonio.comparison.results import Comparison, Compatibility, Group, compare, to_json

__all__ = [
    "METHODS",
    "Comparison",
    "ComparisonEntry",
    "Compatibility",
    "Consensus",
    "Group",
    "Measurand",
    "Submission",
    "compare",
    "compatibility_index",
    "consensus",
    "read_entries",
    "read_files",
    "to_json",
]
