#!/usr/bin/env bash
# Run a command on Debian 13's own DOLFINx 0.9 and Open MPI, with this checkout at /src.
# The root is made at first use, in $DEBIAN_ROOT. Needs root rights and mmdebstrap.
# Usage: in_debian.sh COMMAND...
set -euo pipefail
: "${1:?Usage: in_debian.sh COMMAND...}"
checkout=$(cd "$(dirname "$0")/.." && pwd)
root=$(realpath -m "${DEBIAN_ROOT:-$checkout/build/debian-root}")

if [ "$(id -u)" != 0 ]; then
    echo "The Debian root needs root rights: run this with sudo." >&2
    exit 1
fi

if [ ! -e "$root/.complete" ]; then
    if ! command -v mmdebstrap >/dev/null; then
        echo "mmdebstrap is missing: apt-get install mmdebstrap" >&2
        exit 1
    fi
    packages="ca-certificates git iproute2 make python3-dev python3-dolfinx python3-venv"
    packages+=" $("$checkout/scripts/system_packages.sh" list forms gmsh pictures browser)"
    mkdir -p "$root"
    mmdebstrap --mode=root --variant=apt --include="$packages" trixie "$root"
    touch "$root/.complete"
fi

# The root resolves names and trusts certificates as the host does.
for file in /etc/hosts /etc/resolv.conf /etc/ssl/certs/ca-certificates.crt; do
    if [ -e "$file" ]; then cp --remove-destination "$file" "$root$file"; fi
done
mkdir -p "$root/src"

# The mounts live in a namespace of their own, so deleting the root can never reach the checkout.
# VENV keeps make away from the checkout's own .venv.
# shellcheck disable=SC2016
exec unshare --mount bash -ec '
    root=$1 checkout=$2
    shift 2
    for system in /dev /proc /sys; do mount --rbind "$system" "$root$system"; done
    mount --bind "$checkout" "$root/src"
    exec chroot "$root" env --ignore-environment --chdir=/src \
        HOME=/root LANG=C.UTF-8 TERM="${TERM:-dumb}" VENV=/opt/venv \
        PATH=/opt/venv/bin:/usr/sbin:/usr/bin PIP_CERT=/etc/ssl/certs/ca-certificates.crt \
        ${OPENBLAS_CORETYPE:+OPENBLAS_CORETYPE="$OPENBLAS_CORETYPE"} \
        ${OPENBLAS_L2_SIZE:+OPENBLAS_L2_SIZE="$OPENBLAS_L2_SIZE"} \
        bash -c "source scripts/mpi_env.sh; exec \"\$@\"" - "$@"
' - "$root" "$checkout" "$@"
