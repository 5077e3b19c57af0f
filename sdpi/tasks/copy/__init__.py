"""Copy, move and remove files and trees, as cp, mv and rm do.

Each job plans its whole batch first, so that a slip or a lack of room is found before anything
changes, and then runs the plan.
"""

from typing import TYPE_CHECKING

from sdpi.lazy import on_first_use
from sdpi.tasks.copy.report import Failure, IncompleteCopyError, Report, Step
from sdpi.tasks.copy.selecting import is_directory, matching

if TYPE_CHECKING:
    from sdpi.tasks.copy.downloading import get
    from sdpi.tasks.copy.moving import move
    from sdpi.tasks.copy.removing import remove
    from sdpi.tasks.copy.uploading import put
else:
    __getattr__ = on_first_use(
        __name__, {"get": "downloading", "move": "moving", "remove": "removing", "put": "uploading"}
    )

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
