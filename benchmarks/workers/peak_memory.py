"""Runs a command, and prints the peak resident megabytes of its largest process.

A child starts with its parent's peak, so the parent has to be as small as this one.
"""

import resource
import subprocess
import sys

status = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6)
sys.exit(status)
