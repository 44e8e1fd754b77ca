"""Measure calo and the experts against the truths. What is finished is kept, and not repeated."""

import argparse
import sys

from benchmarks.suite.case import TEST_SEED
from benchmarks.suite.runner import OUTPUT, run
from calo import CaloError

parser = argparse.ArgumentParser("python -m benchmarks.suite", description=__doc__)
parser.add_argument("names", nargs="*", help="of problems; by default all")
parser.add_argument("--output", default=OUTPUT, help="a folder; delete it to start again")
parser.add_argument(
    "--quick", action="store_true", help="a few sites, with no training and no exports"
)
parser.add_argument("--seed", type=int, default=TEST_SEED, help="of the sites")
try:
    run(**vars(parser.parse_args()))
except CaloError as error:
    sys.exit(f"suite: {error}")
