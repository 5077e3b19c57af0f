"""Run one group of checks, as root in the x86 guest.

The group `commands-spi` is `run_checks("spi")` in commands.py. Results go to the console, and
every command with its output to transcript.log.
"""

import importlib
import re
import sys

from scripts.kernel.guest import pi
from scripts.kernel.guest.checks import check

module, *variant = sys.argv[1].split("-")
pi.set_up()
importlib.import_module(f"scripts.kernel.guest.{module}").run_checks(*variant)
trouble = re.findall("(?:WARNING:|BUG:|Oops).*", (pi.LOGS / "console.log").read_text())
check("the kernel raised no warning", not trouble, trouble)
print("@end")
