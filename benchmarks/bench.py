"""Time ppmodels and its peers on the same inputs: `make bench`. Run it on a quiet machine."""

from studies import run_studies

if __name__ == "__main__":
    raise SystemExit(run_studies("speed"))
