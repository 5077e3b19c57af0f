"""Move a log's records to and from the host: CSV in; CSV, JSON Lines or a picture out."""

from sdpi.tasks.log.append import LogImport
from sdpi.tasks.log.jobs import LogExport, export_log, import_log, plot_log

__all__ = ["LogExport", "LogImport", "export_log", "import_log", "plot_log"]
