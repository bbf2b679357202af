#!/usr/bin/env bash
# The image's one build step: system libraries, the package on the image's DOLFINx, and a user.
set -euo pipefail
cd "$(dirname "$0")/.."

scripts/system_packages.sh install forms gmsh pictures
apt-get clean
PIP_NO_CACHE_DIR=1 scripts/setup.sh .venv view

id ddpgd &>/dev/null || useradd --create-home ddpgd
# A new volume takes this folder's owner.
install --directory --owner=ddpgd --group=ddpgd /home/ddpgd/out
