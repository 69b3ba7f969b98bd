#!/usr/bin/env bash
# Installs the committed tree into an empty environment, from its git URL and then from a wheel,
# and runs the README's two commands outside the checkout after each.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "$1" && cd "$1"
python3 -m venv venv
pip=(venv/bin/python -m pip --quiet --disable-pip-version-check)

try() {
    venv/bin/ctcli simulate --views 64 sample
    venv/bin/ctcli reconstruct --model mist sample-64v.npy out.dcm
    rm sample-64v.npy sample-64v.json out.dcm
}

"${pip[@]}" install --no-compile --constraint "$root/constraints.txt" "git+file://$root"
try
"${pip[@]}" wheel --no-deps "$root"
"${pip[@]}" install --no-deps --force-reinstall ctcli-*.whl
try
