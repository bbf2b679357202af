"""Speed as ratios against a tuned full-order solve, each measured in one process."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "demos"))
