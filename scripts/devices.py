"""Time seisml's stages on the CPU and on a GPU, if there is one, and compare their results. It needs no data.

    python scripts/devices.py [--stations N]

All inputs are simulated: 20 minutes of waveforms, or an hour of arrivals. The CPU's time is that of one core.
"""

import argparse
import sys

import torch

from benchmarks.counting import counted_work
from seisml.commands.self_test import WORKLOADS, agree, timed

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--stations", type=int, default=50, help="how many, from 4 (default 50)")
    if (n_stations := parser.parse_args().stations) < 4:
        parser.error("--stations must be 4 or more")
    devices, do_all_agree = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"], True
    print(f"GPU: {torch.cuda.get_device_name() if 'cuda' in devices else 'PyTorch sees none'}\n")
    print("Operations are those on tensors. At each wait, Python needs a result of the device to go on.\n")
    print("| Stage | Device | Seconds | Operations | Waits | Picks, frames or events | As on the CPU |")
    print("| --- " * 7 + "|")
    for stage, workload in WORKLOADS.items():
        results = {}
        for device in devices:
            work = workload.prepared(n_stations, device)
            took_s, results[device] = timed(work)
            with counted_work() as count:
                work()
            verdict = (
                "" if device == "cpu" else "yes" if agree(results["cpu"], results[device], workload.tolerance) else "no"
            )
            do_all_agree &= verdict != "no"
            figures = f"{took_s:.2f} | {count.operations:,} | {count.waits:,} | {len(results[device]):,}"
            print(f"| {stage} | {device} | {figures} | {verdict} |", flush=True)
    sys.exit(not do_all_agree)
