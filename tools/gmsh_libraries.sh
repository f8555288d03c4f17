#!/usr/bin/env bash
# gmsh's wheel links to OpenGL and X. Install those libraries where we may, or else name them.
# Usage: tools/gmsh_libraries.sh PYTHON
set -uo pipefail

loads() { "$1" -c "import gmsh" 2>/dev/null; }
loads "$1" && exit 0

debian="libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxft2 libxinerama1 libgomp1"
fedora="mesa-libGLU mesa-libGL libXrender libXcursor libXfixes libXft libXinerama libgomp"
as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo -n "$@"; fi; }

# shellcheck disable=SC2086
if command -v apt-get >/dev/null; then
  as_root apt-get update -qq
  as_root apt-get install -y -qq --no-install-recommends $debian
elif command -v dnf >/dev/null; then
  as_root dnf install -y -q $fedora
fi
loads "$1" && exit 0

"$1" -c "import gmsh" 2>&1 | tail -n 1 >&2
echo "gmsh does not load, so everything that meshes will fail. It needs these libraries:" >&2
echo "  Debian, Ubuntu: $debian" >&2
echo "  Fedora: $fedora" >&2
