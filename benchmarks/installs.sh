#!/usr/bin/env bash
# Installs a wheel and the committed state's git URL, each in a clean environment, and runs the demo from
# outside the checkout: as it is, with no compiler on the PATH, and from a read-only install with no home.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH NUMBA_CACHE_DIR

demo() {
    local label=$1 start=$SECONDS
    shift
    echo "== $label"
    "$@" demo --quiet --out "$(mktemp -d -p "$work")"
    echo "$((SECONDS - start)) seconds"
}

for kind in wheel git; do
    python3 -m venv $kind
    $kind/bin/pip install --quiet torch==2.13.0
done
git clone --quiet "$checkout" source
wheel/bin/pip wheel --quiet --no-deps --wheel-dir dist ./source
rm -rf source
wheel/bin/pip install --quiet dist/*.whl
git/bin/pip install --quiet "git+file://$checkout"

# Root ignores permissions unless it gives up that right.
plain=()
[ "$(id -u)" != 0 ] || plain=(setpriv --bounding-set=-dac_override --inh-caps=-dac_override)
mkdir home
chmod -R a-w wheel home
if "${plain[@]}" touch wheel/probe 2>/dev/null; then echo "the install can still be written" && exit 1; fi
demo "wheel, read-only, no home" "${plain[@]}" env -u XDG_CACHE_HOME HOME="$work/home" wheel/bin/torchpiv
chmod u+w home
for state in compiling cached; do
    demo "wheel, read-only, $state" "${plain[@]}" env -u XDG_CACHE_HOME HOME="$work/home" wheel/bin/torchpiv
done
demo "git URL, no compiler" env -u CXX -u CC PATH="$work/git/bin" torchpiv
