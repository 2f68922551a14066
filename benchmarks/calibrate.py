"""Long statistical studies of coverage, level and power: `make calibrate`."""

from harness import run_studies

if __name__ == "__main__":
    raise SystemExit(run_studies("calibration"))
