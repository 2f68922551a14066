"""Long statistical studies of coverage, level and power, one on each core: `make calibrate`."""

import os

from studies import run_studies

if __name__ == "__main__":
    raise SystemExit(run_studies("calibration", at_once=min(os.cpu_count() or 1, 4)))
