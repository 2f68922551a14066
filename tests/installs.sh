#!/usr/bin/env bash
# Install into a new environment from each source named (wheel, sdist, git), and run the main job away from the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$python" -m build --outdir dist "$root" >build.log 2>&1 || { cat build.log; exit 1; }
"$python" -m venv venv
cp "$root/ppmodels/datasets/files/ridgecrest.csv" quakes.csv
for source in "$@"; do
  case $source in
    wheel) from=$(echo dist/*.whl) ;;
    sdist) from=$(echo dist/*.tar.gz) ;;
    git) from="git+file://$root" ;;
    *) echo "Unknown source $source. Choose from: wheel, sdist, git." >&2; exit 2 ;;
  esac
  venv/bin/python -m pip install --quiet --constraint "$root/constraints.txt" "$from"
  venv/bin/ppmodels fit quakes.csv --window 2019-07-06T03:20 2019-07-13T03:20 --save --out "$source" >printed.txt
  grep "hawkes beats poisson" printed.txt
  test -s "$source/report.html"
  venv/bin/python -c "
import ppmodels as pp
assert '/site-packages/' in pp.diagnostics.__file__ and pp.load('$source/hawkes.nc').converged
assert pp.distances.distance(pp.datasets.coal(), [], 'victor_purpura', tau=1) == 191
"
  venv/bin/python -m pip uninstall --quiet --yes ppmodels
  echo "$source: the main job runs"
done
