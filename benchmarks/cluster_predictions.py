"""Add what `parcg scale predict` says to the solves of `cluster.py models`. The argument is their ranks."""

import json
import subprocess
import sys

from results import LATEST, load, save

if __name__ == "__main__":
    entries = load(LATEST)
    for row in entries["cluster_predicted"]["rows"]:
        if row["preconditioner"] != "auto":
            command = [sys.executable, "-m", "parcg", "scale", "predict", row["problem"], "--json"]
            command += [
                "--partition",
                "boxes",
                "--preconditioner",
                row["preconditioner"],
                "--ranks",
                sys.argv[1],
            ]
            command += ["--latency", "2e-6", "--bandwidth", "2e9"]  # those of cluster_clock.c
            (said,) = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)["rows"]
            row["predicted_seconds"] = float(f"{said['solve_seconds']:.5g}")
    save(LATEST, entries)
