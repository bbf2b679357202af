#!/usr/bin/env bash
# Print a Python that the community wheel of DOLFINx fits, or say why there is none.
set -euo pipefail

refuse() {
    cat >&2 <<END
No DOLFINx was found, and its community wheel does not fit: $1.
Install DOLFINx 0.9 or newer (conda-forge's fenics-dolfinx, Spack, or Debian 13's
python3-dolfinx), activate it, and run 'make setup' again. See docs/install.md.
END
    exit 1
}

[ "$(uname -sm)" = "Linux x86_64" ] || refuse "it needs Linux on x86-64, and this is $(uname -sm)"
glibc=$(getconf GNU_LIBC_VERSION 2>/dev/null) || refuse "it needs glibc"
printf '%s\n' "glibc 2.34" "$glibc" | sort -CV || refuse "it needs glibc 2.34, and this is $glibc"

# Oldest first: the newest Python is the last to get wheels of VTK.
candidates=("${PYTHON:-python3}" python3.{12..14})
candidates+=("${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python)
probe='import ensurepip, sys; assert sys.version_info >= (3, 12); print(sys.executable)'
for python in "${candidates[@]}"; do
    "$python" -c "$probe" 2>/dev/null && exit 0
done
refuse "it needs Python 3.12 or newer with venv (name one with PYTHON=/path/to/python)"
