"""Copy, move and remove files and trees, as cp, mv and rm do.

Each job plans its whole batch first, so that a slip or a lack of room is found before anything
changes, and then runs the plan.
"""

from sdpi.tasks.copy.downloading import get
from sdpi.tasks.copy.moving import move
from sdpi.tasks.copy.removing import remove
from sdpi.tasks.copy.report import Failure, IncompleteCopyError, Report, Step
from sdpi.tasks.copy.selecting import is_directory, matching
from sdpi.tasks.copy.uploading import put

__all__ = [
    "Failure",
    "IncompleteCopyError",
    "Report",
    "Step",
    "get",
    "is_directory",
    "matching",
    "move",
    "put",
    "remove",
]
