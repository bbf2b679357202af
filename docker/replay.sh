#!/usr/bin/env bash
# Replay the Dockerfile without Docker: install, run the demo as its user, fetch the viewer's page.
# This installs packages and adds a user, so `make test-docker` runs it in the Debian root.
set -euo pipefail
if [ ! -e /.complete ]; then
    echo "Run this through 'make test-docker'." >&2
    exit 1
fi
export PATH=/usr/sbin:/usr/bin

as_user() {
    exec env --chdir=/home/ddpgd HOME=/home/ddpgd \
        setpriv --reuid=ddpgd --regid=ddpgd --init-groups /opt/ddpgd/docker/entrypoint.sh "$@"
}

run_container() {
    ip link set lo up
    (as_user demo)
    [ "$(stat --format=%U /home/ddpgd/out/model.h5)" = ddpgd ]
    as_user view &
    viewer=$!
    trap 'kill "$viewer"' EXIT
    local fetch='import urllib.request as r; r.urlopen("http://127.0.0.1:8080", timeout=5)'
    for _ in {1..60}; do
        sleep 1
        kill -0 "$viewer"
        if python3 -c "$fetch" 2>/dev/null; then
            echo "The demo ran as user ddpgd, and the viewer serves its page."
            return
        fi
    done
    echo "The viewer did not answer on port 8080." >&2
    return 1
}

rm -rf /opt/ddpgd /opt/base-env /home/ddpgd/out
mkdir /opt/ddpgd
sed -n 's/^!//p' docker/Dockerfile.dockerignore | xargs cp --recursive --target-directory=/opt/ddpgd
# As in the official image, the default Python is that of a virtual environment.
python3 -m venv --system-site-packages /opt/base-env
PATH=/opt/base-env/bin:$PATH /opt/ddpgd/docker/install.sh

# A network of its own, as a container has: nothing outside can reach the viewer.
export -f as_user run_container
unshare --net bash -ec run_container
