#!/usr/bin/env bash
# Install into a new environment in each way named, and run the main job away from the checkout.
#   wheel, sdist, git   from that source, with the versions in constraints.txt
#   read-only           the wheel, where nothing can be written to the install and there is no home folder
#   lowest              the same, with the lowest versions that pyproject.toml declares; it needs the lowest Python
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
scratch=$(mktemp -d)
trap 'chmod -R u+w "$scratch"; rm -rf "$scratch"' EXIT
cd "$scratch"

"$python" -m build --outdir dist "$root" >build.log 2>&1 || { cat build.log; exit 1; }
wheel=$(echo "$scratch"/dist/*.whl)
mkdir locked
chmod a-w locked

# As a user whose home folder does not exist and cannot be made. Root must give up its right to write anywhere.
confined() {
  local drop=()
  if [ "$(id -u)" = 0 ]; then drop=(setpriv --inh-caps=-all --bounding-set=-all); fi
  ${drop[@]+"${drop[@]}"} env -u XDG_CACHE_HOME -u XDG_CONFIG_HOME -u MPLCONFIGDIR -u NUMBA_CACHE_DIR \
    HOME="$scratch/locked/home" "$@"
}

main_job_after() {
  way=$1
  venv=$scratch/$way-venv pins=$root/constraints.txt run=confined
  case $way in
    wheel) from=$wheel run=command ;;
    sdist) from=$(echo "$scratch"/dist/*.tar.gz) run=command ;;
    git) from="git+file://$root" run=command ;;
    read-only) from=$wheel ;;
    lowest)
      from="${wheel}[dask,gis,nwb,quakeml]" pins=$scratch/floors.txt
      "$python" "$root/tests/floors.py" >"$pins"
      ;;
    *) echo "Unknown way $way. Choose from: wheel, sdist, git, read-only, lowest." >&2; exit 2 ;;
  esac
  "$python" -m venv "$venv"
  "$venv/bin/python" -m pip install --quiet --constraint "$pins" "$from"
  mkdir "$scratch/$way"
  cd "$scratch/$way"
  cp "$root/ppmodels/datasets/files/ridgecrest.csv" quakes.csv
  cp "$root/tests/installed.py" .
  if [ $run = confined ]; then
    chmod -R a-w "$venv"
    if confined touch "$venv/written" 2>/dev/null; then echo "The install can still be written to." >&2; exit 1; fi
    confined "$venv/bin/python" installed.py
  fi
  $run "$venv/bin/ppmodels" fit quakes.csv --window 2019-07-06T03:20 2019-07-13T03:20 --save --out results >printed.txt
  grep "hawkes beats poisson" printed.txt
  test -s results/report.html
  $run "$venv/bin/python" -c "
import ppmodels as pp
assert '/site-packages/' in pp.diagnostics.__file__ and pp.load('results/hawkes.nc').converged
assert pp.distances.distance(pp.datasets.coal(), [], 'victor_purpura', tau=1) == 191
"
  echo "$way: the main job runs"
}

# Two at a time, since installing and compiling each use one core. Both end before a failure is reported.
export OPENBLAS_NUM_THREADS=1
while [ $# -gt 0 ]; do
  running=() failed=0
  for way in "${@:1:2}"; do
    main_job_after "$way" &
    running+=($!)
    shift
  done
  for job in "${running[@]}"; do wait "$job" || failed=$?; done
  [ $failed = 0 ] || exit $failed
done
