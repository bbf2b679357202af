#!/usr/bin/env bash
# Build docker/Dockerfile with buildah, on the Debian root of in_debian.sh, and run the image.
# No engine or registry is used. Needs root rights, and `system_packages.sh install image`.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
root=$(realpath -m "${DEBIAN_ROOT:-$checkout/build/debian-root}")

fail() {
    echo "Failed: $1" >&2
    exit 1
}

hash buildah ip || fail "install them with $checkout/scripts/system_packages.sh install image"
"$checkout/scripts/in_debian.sh" true

work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
# These two need nothing of the kernel but chroot and plain copies.
export BUILDAH_ISOLATION=chroot
buildah=(buildah --storage-driver=vfs --root="$work/storage" --runroot="$work/run")

echo "== The base image"
base=$("${buildah[@]}" from scratch)
# Leave out what in_debian.sh put into that root, so that the Dockerfile must install it all.
tar --create --directory="$root" --exclude=./opt/venv --exclude=./root/.cache --exclude='./dev/*' . |
    tar --extract --directory="$("${buildah[@]}" mount "$base")"
# As in the official image, the default Python is that of a virtual environment.
"${buildah[@]}" config --env PATH=/opt/base-env/bin:/usr/sbin:/usr/bin \
    --env PIP_CERT=/etc/ssl/certs/ca-certificates.crt \
    ${OPENBLAS_CORETYPE:+--env OPENBLAS_CORETYPE="$OPENBLAS_CORETYPE"} \
    ${OPENBLAS_L2_SIZE:+--env OPENBLAS_L2_SIZE="$OPENBLAS_L2_SIZE"} "$base"
"${buildah[@]}" run "$base" /usr/bin/python3 -m venv --system-site-packages /opt/base-env
"${buildah[@]}" commit --quiet --rm "$base" localhost/ddpgd-base

echo "== The Dockerfile"
"${buildah[@]}" build --pull-never --format=docker --build-arg BASE=localhost/ddpgd-base \
    --file="$checkout/docker/Dockerfile" --ignorefile="$checkout/docker/Dockerfile.dockerignore" \
    --tag=localhost/ddpgd "$checkout"
container=$("${buildah[@]}" from --pull-never localhost/ddpgd)

# buildah run ignores the image's entry point and command, so they are read from the image.
configured() {
    "${buildah[@]}" inspect --format="{{range .Docker.Config.$1}}{{println .}}{{end}}" "$container"
}
mapfile -t entrypoint < <(configured Entrypoint | grep .)
mapfile -t default_command < <(configured Cmd | grep .)

# A network of its own, as a container has: nothing outside can reach the viewer. What the command
# leaves running ends with it.
isolated() {
    timeout 900 unshare --net --pid --mount-proc --kill-child \
        bash -ec 'ip link set lo up; "$@"; exit' - "${buildah[@]}" run "$@"
}

echo "== The default command runs the demo as the image's user"
isolated "$container" "${entrypoint[@]}" "${default_command[@]}"
[ "$(isolated "$container" stat --format=%U out/model.h5)" = ddpgd ] || fail "no model of that user"

echo "== The viewer serves its page"
isolated "$container" bash -c '
    "$@" view &
    for _ in {1..120}; do
        sleep 1
        kill -0 $! || exit
        if python -c "from urllib.request import urlopen
urlopen(\"http://127.0.0.2:8080\", timeout=5)" 2>/dev/null; then kill $!; exit; fi
    done
    exit 1' - "${entrypoint[@]}" || fail "the viewer did not answer on port 8080"

echo "== Without the entry point and as a stranger, as under apptainer exec"
stranger=(--user=54321:54321 --env HOME=/tmp --env XDG_CACHE_HOME=/tmp/cache --workingdir=/tmp
    --volume="$checkout/tests/support/cluster_build.py:/tmp/build.py:ro" "$container")
isolated "${stranger[@]}" python build.py model.h5
isolated "${stranger[@]}" ddpgd solve model.h5 nu=2
echo "The image builds and runs."
