"""Runs `python -m MODULE ARGUMENTS...`, and prints its seconds, its peak resident bytes and its CPU seconds.

On Linux a process's peak starts at its parent's size, so a large benchmark cannot measure its own child.
"""

import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    start = time.perf_counter()
    status = subprocess.call([sys.executable, "-m", *sys.argv[1:]], stdout=sys.stderr)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(time.perf_counter() - start, peak, usage.ru_utime + usage.ru_stime)
    sys.exit(status)
