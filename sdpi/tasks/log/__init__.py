"""Move a MAT log's records to and from the host: CSV in; CSV, JSON Lines or a picture out."""

from sdpi.tasks.log.append import append_csv, follow_csv
from sdpi.tasks.log.export import export
from sdpi.tasks.log.plot import plot
from sdpi.tasks.log.spelling import Spelling

__all__ = ["Spelling", "append_csv", "export", "follow_csv", "plot"]
