"""Time `bayesmort report` on the Danish data, as a whole process, with empty caches.

Further arguments go to the command. `--warm` keeps this machine's caches.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time

if __name__ == "__main__":
    extra = [word for word in sys.argv[1:] if word != "--warm"]
    with tempfile.TemporaryDirectory() as folder:
        environment = dict(os.environ)
        if "--warm" not in sys.argv:
            environment["PYTENSOR_FLAGS"] = f"base_compiledir={folder}/pytensor"
            for name in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "XDG_CACHE_HOME"):
                environment[name] = f"{folder}/{name.lower()}"
        command = [sys.executable, "-m", "bayesmort", "report", "--out", f"{folder}/out", *extra]
        started = time.perf_counter()
        with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as run:
            for line in run.stderr or ():
                print(f"{time.perf_counter() - started:6.1f} s  {line}", end="", flush=True)
    used = os.times()
    cpu = used.children_user + used.children_system
    print(f"{time.perf_counter() - started:.0f} s on the clock, {cpu:.0f} s of CPU")
    sys.exit(run.returncode)
